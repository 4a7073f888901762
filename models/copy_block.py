"""The paper's attention copying module (its figure 4b)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.models.architecture import Fusion
from gpa.models.layers import Conv


class CopyBlock(nn.Module):
    """Copies from the source's features to the target's, each (B, channels, H, W), through any attention layer.

    With a `logit_range`, queries and keys are normalised; see `normalise`.
    """

    def __init__(
        self, channels: int, attention: nn.Module, fusion: Fusion = "concatenate", logit_range: float | None = None
    ) -> None:
        super().__init__()
        self.query = Conv(channels, channels, 1)
        self.key = Conv(channels, channels, 1, bias=False)  # softmax ignores it, or the query's bias does its work
        self.value = Conv(channels, channels, 1)
        self.attention, self.logit_range = attention, logit_range
        self.fuse = Conv(2 * channels, channels, 1) if fusion == "concatenate" else None

    def keys_and_values(self, source: Tensor, images: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The half that needs only the source, and serves any number of targets.

        With `images` (B, S, 3, H, W), `source` has the features of all B·S.
        """
        sources, keys = 1 if images is None else images.shape[1], normalise(self.key(source), self.logit_range)
        return stack_sources(keys, sources), stack_sources(self.value(source), sources)

    def forward(self, target: Tensor, keys: Tensor, values: Tensor) -> Tensor:
        copied = self.attention(normalise(self.query(target), self.logit_range), keys, values)
        return fuse(self.fuse, target, copied)


def normalise(x: Tensor, logit_range: float | None) -> Tensor:
    """Queries or keys (B, C, H, W) without their image's mean, and all of one length. It has no parameters.

    Unnormalised, the few keys nearest to the mean query win everywhere. The length is such that under the Euclidean
    affinity an unrelated key's logit lies `logit_range` below a perfect match's, at any width.
    """
    if logit_range is None:
        return x
    rows = x.permute(0, 2, 3, 1)
    length = rows.new_full(rows.shape[3:], (logit_range / 2) ** 0.5 * x.shape[1] ** -0.25)
    return F.layer_norm(rows - rows.mean((1, 2), keepdim=True), length.shape, length).to(x.dtype).permute(0, 3, 1, 2)


def fuse(convolution: nn.Module | None, target: Tensor, copied: Tensor) -> Tensor:
    """The target's features plus the copied ones: through a convolution of both, or without one as they are."""
    copied = copied.to(target.dtype)
    return target + (copied if convolution is None else convolution(torch.cat([target, copied], 1)))


def stack_sources(x: Tensor, sources: int) -> Tensor:
    """Features (B·S, C, H, W) as (B, C, S·H, W): to the attention, several sources are one tall image."""
    if sources == 1:
        return x
    return x.permute(0, 2, 3, 1).reshape(-1, sources * x.shape[2], x.shape[3], x.shape[1]).permute(0, 3, 1, 2)
