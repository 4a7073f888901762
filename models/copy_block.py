"""The paper's attention copying module (its figure 4b), and the parts that may be added to it."""

from contextlib import nullcontext

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.attention.tensors import without_autocast
from gpa.models.architecture import Fusion
from gpa.models.flow import FAINT, Cues, GuidedFlow, SteeredFlow, for_each_source, keys_with_places, queries_with_flow
from gpa.models.geometry.bones import pixel_places
from gpa.models.layers import Conv
from gpa.models.ops.constants import filled
from gpa.models.protocol import Copied

NO_CUES = Cues()
_CORRECTIONS = 3  # channels of the queries' convolution that correct a flow: x, y and sharpness


class CopyBlock(nn.Module):
    """Copies from the source's features to the target's, each (B, channels, H, W), through any attention layer.

    The paper's block has none of the parts after `fusion`:

    - With a `logit_range`, the content of queries and keys is normalised.
    - A flow `prior` says where each query should look. The layer then has to take plain dot products.
    - With `colours`, each key's colour is an auxiliary value, in place of three channels of its features.
    - With `tracking`, so are its colour and its place, and the temperature is learnt.
    """

    def __init__(
        self,
        channels: int,
        attention: nn.Module,
        fusion: Fusion = "concatenate",
        logit_range: float | None = None,
        prior: GuidedFlow | SteeredFlow | None = None,
        colours: bool = False,
        tracking: bool = False,
    ) -> None:
        super().__init__()
        self.logit_range, self.colours, self.tracking = logit_range, colours or tracking, tracking
        self.content = prior.content if prior else channels
        self.query = Conv(channels, self.content + (_CORRECTIONS if prior else 0), 1)
        nn.init.zeros_(self.query.weight[self.content :])
        self.key = Conv(channels, self.content, 1, bias=False)  # softmax ignores a bias, or the query's does its work
        self.value = Conv(channels, channels - 3 * self.colours - 2 * tracking, 1)
        self.attention, self.prior = attention, prior
        self.fuse = Conv(2 * channels, channels, 1) if fusion == "concatenate" else None
        self.log_length = nn.Parameter(torch.zeros(1)) if tracking else None  # of queries and keys
        self.has_places = bool(prior) or tracking  # which 16 bits would round by whole pixels

    def keys_and_values(
        self, source: Tensor, images: Tensor | None = None, poses: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The half that needs only the source, and serves any number of targets.

        With `images` (B, S, 3, H, W) and their `poses` (B, S, 18, 3), `source` has the features of all B·S.
        """
        sources = 1 if images is None else images.shape[1]
        keys = self._content(self.key(source), None if poses is None else poses.flatten(0, 1))
        values = self.value(source)
        if self.colours and images is not None:
            values = self._with_auxiliary_values(values, images.flatten(0, 1))
        keys, values = _stacked(keys, sources), _stacked(values, sources)
        if self.prior:
            keys = keys_with_places(keys, sources, self.prior.scale**2)
        return keys, values

    def forward(self, target: Tensor, keys: Tensor, values: Tensor, cues: Cues = NO_CUES) -> tuple[Tensor, Copied]:
        """The target's new features, and the auxiliary values that came with them."""
        sources = keys.shape[2] // target.shape[2]
        queries = self.query(target)
        if self.prior:
            content, corrections = queries.float().split([self.content, _CORRECTIONS], 1)
            queries = queries_with_flow(self._content(content, cues.pose), self.prior(corrections, sources, cues))
        else:
            queries = self._content(queries)

        with without_autocast(target) if self.has_places else nullcontext():
            attended = self.attention(queries, keys, values.float() if self.has_places else values)
            copied = self._auxiliary(attended, queries, keys, sources)

        attended = attended.to(target.dtype)
        return target + (attended if self.fuse is None else self.fuse(torch.cat([target, attended], 1))), copied

    def _content(self, x: Tensor, poses: Tensor | None = None) -> Tensor:
        x = normalise(x.float() if self.has_places else x, self.logit_range)
        if self.log_length is not None:
            x = x * self.log_length.exp()
        return self.prior.with_joints(x, poses) if isinstance(self.prior, SteeredFlow) and poses is not None else x

    def _with_auxiliary_values(self, values: Tensor, images: Tensor) -> Tensor:
        batch, _, height, width = values.shape
        factor = images.shape[2] // height
        colours = F.avg_pool2d(images, factor) if factor > 1 else images
        parts = [values.float().permute(0, 2, 3, 1), colours.permute(0, 2, 3, 1)]
        if self.tracking:
            places = pixel_places(height, width, values.device) * (2 / height)
            parts.insert(1, places.permute(1, 2, 0).expand(batch, -1, -1, -1))
        return torch.cat(parts, 3).permute(0, 3, 1, 2)

    def _auxiliary(self, attended: Tensor, queries: Tensor, keys: Tensor, sources: int) -> Copied:
        (batch, _, height, width), heads = attended.shape, getattr(self.attention, "heads", 1)
        colours = attended[:, -3 if self.colours else attended.shape[1] :]
        if not self.tracking:
            nothing = attended[:, None, :0]
            return Copied(nothing, nothing, colours)
        if sources == heads == 1:
            position = attended[:, None, -5:-3].contiguous()
            return Copied(position, torch.ones_like(position[:, :, :1]), colours)
        # A mean over several sources would lie between them, and each head has other channels. So this asks again.
        places = F.pad(pixel_places(height, width, queries.device) * (2 / height), (0, 0, 0, 0, 0, 1), value=1)
        sums = self.attention(queries, keys, for_each_source(places, sources, batch).repeat(1, heads, 1, 1))
        sums, share = sums.unflatten(1, (heads, sources, 3)).mean(1).split([2, 1], 2)
        return Copied(sums / (share.abs() + FAINT), share, colours)


def normalise(x: Tensor, logit_range: float | None) -> Tensor:
    """Queries or keys (B, C, H, W) without their image's mean, and all of one length. It has no parameters.

    Unnormalised, the few keys nearest to the mean query win everywhere. The length is such that under the Euclidean
    affinity an unrelated key's logit lies `logit_range` below a perfect match's, at any width.
    """
    if logit_range is None:
        return x
    rows = x.permute(0, 2, 3, 1)
    length = filled(x.shape[1], (logit_range / 2) ** 0.5 * x.shape[1] ** -0.25, x.dtype, x.device)
    return F.layer_norm(rows - rows.mean((1, 2), keepdim=True), length.shape, length).to(x.dtype).permute(0, 3, 1, 2)


def _stacked(x: Tensor, sources: int) -> Tensor:
    """Features (B·S, C, H, W) as (B, C, S·H, W): to the attention, several sources are one tall image."""
    if sources == 1:
        return x
    return x.permute(0, 2, 3, 1).reshape(-1, sources * x.shape[2], x.shape[3], x.shape[1]).permute(0, 3, 1, 2)
