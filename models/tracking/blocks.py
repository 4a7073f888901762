"""Copy blocks in which each key's place and colour ride along with its value, so the output says where it came from."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.attention.tensors import without_autocast
from gpa.models.aiming import AIM_CHANNELS, aimed_queries, for_each_source, keys_with_places, pixel_places
from gpa.models.architecture import Fusion
from gpa.models.copy_block import fuse, normalise, stack_sources
from gpa.models.layers import Conv
from gpa.models.protocol import Copied

_RIDERS = 5  # x, y and the colour take the place of so many value channels
_NUDGE_GAIN = 0.3  # half-heights for each unit
_FAINT = 1e-4  # a source with this little of the weight keeps a finite position and logit


class TrackingCopyBlock(nn.Module):
    """The paper's copy block with riders and a learnt temperature. It works with any attention layer."""

    def __init__(
        self, channels: int, attention: nn.Module, fusion: Fusion, logit_range: float | None, aim: int = 0
    ) -> None:
        super().__init__()
        self.content = channels - AIM_CHANNELS * bool(aim)
        self.query = Conv(channels, self.content + aim, 1)
        self.key = Conv(channels, self.content, 1, bias=False)
        self.value = Conv(channels, channels - _RIDERS, 1)
        self.attention, self.logit_range = attention, logit_range
        self.fuse = Conv(2 * channels, channels, 1) if fusion == "concatenate" else None
        self.log_length = nn.Parameter(torch.zeros(1))  # of queries and keys

    def keys_and_values(self, source: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
        """The keys and values, from the features (B·S, C, h, w) of the `images` (B, S, 3, H, W)."""
        sources, (height, width) = images.shape[1], source.shape[2:]
        places = (pixel_places(height, width, source) * (2 / height)).expand(len(source), -1, -1, -1)
        colours, factor = images.flatten(0, 1), images.shape[3] // height
        colours = F.avg_pool2d(colours, factor) if factor > 1 else colours
        values = torch.cat([self.value(source).float().permute(0, 2, 3, 1), places, colours.permute(0, 2, 3, 1)], 3)
        return stack_sources(self._scaled(self.key(source)), sources), stack_sources(
            values.permute(0, 3, 1, 2), sources
        )

    def forward(self, target: Tensor, keys: Tensor, values: Tensor, below: Copied | None) -> tuple[Tensor, Copied]:
        """The target's new features, and what this level copied. `below` is what the level below did."""
        sources = keys.shape[2] // target.shape[2]
        queries = self._queries(target, below, sources)
        with without_autocast(target):  # 16 bits would round places by whole pixels
            copied = self.attention(queries, keys, values)
            position, colours = copied[:, -_RIDERS:].contiguous().split([2, 3], 1)
            position, share = position[:, None], torch.ones_like(position[:, None, :1])
            if sources > 1:
                position, share = self._in_each_source(queries, keys, sources)
        return fuse(self.fuse, target, copied), Copied(position, share, colours)

    def _queries(self, target: Tensor, below: Copied | None, sources: int) -> Tensor:
        return self._scaled(self.query(target))

    def _scaled(self, x: Tensor) -> Tensor:
        return normalise(x.float(), self.logit_range) * self.log_length.exp()

    def _in_each_source(self, queries: Tensor, keys: Tensor, sources: int) -> tuple[Tensor, Tensor]:
        """The position and the share. A mean over several sources would lie between them, so this asks again."""
        (batch, _, height, width), heads = queries.shape, getattr(self.attention, "heads", 1)
        places = F.pad(pixel_places(height, width, queries) * (2 / height), (0, 1), value=1)
        sums = self.attention(queries, keys, for_each_source(places, sources, batch).repeat(1, heads, 1, 1))
        sums, share = sums.unflatten(1, (heads, sources, 3)).mean(1).split([2, 1], 2)
        return sums / (share.abs() + _FAINT), share


class SteeredCopyBlock(TrackingCopyBlock):
    """A tracking block whose queries aim at where the level below copied from; the lowest level's at their own place.

    A correction to the aim and its sharpness are learnt for each pixel. GPA's routing follows the aim, which has a
    gradient, so the choice of the relevant keys is learnt too. `sharpness` is the first, per squared pixel.
    """

    def __init__(
        self, channels: int, attention: nn.Module, fusion: Fusion, logit_range: float | None, sharpness: float
    ) -> None:
        super().__init__(channels, attention, fusion, logit_range, aim=3)
        nn.init.zeros_(self.query.weight[self.content :])
        self.log_sharpness = math.log(sharpness)

    def keys_and_values(self, source: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
        keys, values = super().keys_and_values(source, images)
        return keys_with_places(keys, images.shape[1]), values

    def _queries(self, target: Tensor, below: Copied | None, sources: int) -> Tensor:
        batch, _, height, width = target.shape
        content, corrections = self.query(target).float().split([self.content, 3], 1)
        nudge, focus = corrections.contiguous()[:, None].split([2, 1], 2)
        shift = _NUDGE_GAIN * nudge.expand(-1, sources, -1, -1, -1)
        preference: Tensor | float = 0.0
        if below is not None:
            start = pixel_places(height // 2, width // 2, target).permute(2, 0, 1) * (4 / height)
            shift = shift + _enlarged(below.position - start)
            preference = (_enlarged(below.share) + _FAINT).log() if sources > 1 else 0.0
        aim = pixel_places(height, width, target).permute(2, 0, 1).contiguous() + shift * (height / 2)
        sharpness = (self.log_sharpness + 4 * focus).clamp(max=2).exp().expand(batch, sources, -1, -1, -1)
        return aimed_queries(self._scaled(content), aim, sharpness, preference)

    def _scaled(self, x: Tensor) -> Tensor:
        """Queries or keys, normalised and with the 1/√C that the layer would apply to plain Euclidean logits."""
        return normalise(x.float(), self.logit_range) * (self.log_length.exp() * self.content**-0.25)


def _enlarged(field: Tensor) -> Tensor:
    """A field (B, S, F, h, w), smoothed and at twice the size."""
    smooth = F.avg_pool2d(field.flatten(0, 1), 3, 1, 1, count_include_pad=False)
    return F.interpolate(smooth, scale_factor=2.0, mode="bilinear").unflatten(0, field.shape[:2])
