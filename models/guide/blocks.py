"""The guide's blocks: its gates, and attention that starts as the warp between the poses and learns to depart."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.attention.tensors import without_autocast
from gpa.models.aiming import AIM_CHANNELS, aimed_queries, keys_with_places
from gpa.models.architecture import Fusion
from gpa.models.copy_block import fuse, stack_sources
from gpa.models.guide.warp import FACING, Warp
from gpa.models.layers import Conv

_CONTENT_GAIN = 0.3  # so that the features start as a small correction to the guide
_NUDGE_GAIN = 30  # pixels for each unit, so that φ can move by a pixel within a few hundred steps
_LEASH_PIXELS, _LEASH_LOG_SHARPNESS = 1.5, 1.0  # how far an anchored level may depart from the guide
_GATE_GAIN = 10  # logits for each unit of a drawn channel
_MOST_COPIED = 1.2


class Gate(nn.Module):
    """Blends the drawn image with the copied pixels and the scene. It starts with what the guide expects of each."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.logits = Conv(channels, 2, 1)
        nn.init.zeros_(self.logits.weight)

    def forward(self, features: Tensor, drawn: Tensor, copied: Tensor | None, warp: Warp) -> Tensor:
        copy, scene = self.logits(features).to(drawn.dtype).split(1, 1)
        if copied is not None:
            drawn = torch.lerp(drawn, copied, (copy + 1 + 2 * warp.confidence).sigmoid())
        if warp.scene is not None:
            drawn = torch.lerp(drawn, warp.scene, (scene + 3 - 6 * warp.cover).sigmoid())
        return drawn


def add_copies(drawn: Tensor, copied: Tensor | None, warp: Warp) -> Tensor:
    """The yielding gate. `drawn` (B, 5, H, W) is an image, and corrections to the logits of the copy and of the scene.

    Unlike a blend, this sum leaves the drawn image its whole gradient where the guide is sure, and wrong. The copy
    starts weaker after a turn. Its share can pass 1, which makes up for the contrast that soft attention loses.
    """
    image, copy, scene = drawn.contiguous().split([3, 1, 1], 1)
    share = (_GATE_GAIN * copy + 4 * warp.cover * warp.confidence - 3 + warp.facing / 2).sigmoid()
    if copied is not None:
        image = image + _MOST_COPIED * share * copied
    if warp.scene is not None:
        image = image + (1 - share) * (_GATE_GAIN * scene - 1).sigmoid() * warp.scene
    return image.contiguous(memory_format=torch.channels_last)


class GuidedCopyBlock(nn.Module):
    """A copy block whose logits are −‖q−k‖²/√C − c·‖φ − x‖², for a key at x and a query that the guide sends to φ.

    The sharpness c, a correction to φ and a preference among the sources are learnt. With `pixels`, the source's
    colours are copied as well. If `anchored`, φ and c stay near the guide's: at a high learning rate they otherwise
    wander off before the network has learnt to use what the level copies, and no gradient brings them back.
    """

    def __init__(
        self,
        channels: int,
        attention: nn.Module,
        fusion: Fusion,
        pixels: bool,
        coordinates: bool,
        finest: bool | None = None,
        content_gain: float | None = None,
        anchored: bool = False,
    ) -> None:
        super().__init__()
        self.content, self.pixels, self.coordinates = channels - AIM_CHANNELS, pixels, coordinates
        self.anchored = anchored
        gain = (content_gain or (_CONTENT_GAIN if coordinates else 1)) * self.content**-0.25
        self.query = Conv(channels, self.content + 3, 1, gain=gain)
        nn.init.zeros_(self.query.weight[self.content :])  # the corrections to φ and c
        self.key = Conv(channels, self.content, 1, bias=False, gain=gain)
        self.value = Conv(channels, channels - 3 * pixels, 1)
        self.sharpness = nn.Parameter(torch.tensor([math.log(3.0 if (pixels if finest is None else finest) else 1.0)]))
        self.facing = nn.Parameter(torch.tensor([FACING]))
        self.attention = attention
        self.fuse = Conv(2 * channels, channels, 1) if fusion == "concatenate" else None

    def keys_and_values(self, source: Tensor, images: Tensor) -> tuple[Tensor, Tensor]:
        """The keys and values, from the features (B·S, C, H, W) of the `images` (B, S, 3, H, W)."""
        sources = images.shape[1]
        keys, values = stack_sources(self.key(source), sources).float(), self.value(source).float()
        if self.pixels:
            values = torch.cat([values, images.flatten(0, 1).contiguous(memory_format=torch.channels_last)], 1)
        return keys_with_places(keys, sources), stack_sources(values, sources)

    def forward(self, target: Tensor, keys: Tensor, values: Tensor, *guidance: Tensor) -> tuple[Tensor, Tensor]:
        """The target's new features, and the last three channels copied: with `pixels`, the colours."""
        position, confidence, facing, _ = guidance
        batch, _, height, width = target.shape
        content, nudge, focus = self.query(target).float().split([self.content, 2, 1], 1)
        factor = position.shape[2] // height
        if factor > 1:
            position, confidence = F.avg_pool2d(position, factor) / factor, F.avg_pool2d(confidence, factor)
        position, confidence = (x.unflatten(0, (batch, -1)) for x in (position, confidence))
        if self.anchored:
            nudge, focus = _LEASH_PIXELS * nudge.tanh(), _LEASH_LOG_SHARPNESS * (self.sharpness / 4 + focus).tanh()
        else:
            nudge, focus = _NUDGE_GAIN * nudge, (self.sharpness + 4 * focus).clamp(max=3)
        position, sharpness = position + nudge[:, None], focus[:, None].exp() * confidence * self.coordinates
        # A wide Gaussian sums to more than a narrow one, which would favour the source that is least sure.
        preference = ((confidence + 1e-3) * (sharpness + math.pi / (height * width))).log()
        # Centred, so that with one source the weight gets no gradient. Adam would follow even rounding error.
        facing = facing.view(batch, -1, 1, 1, 1)
        preference = preference + self.facing * (facing - facing.mean(1, keepdim=True))
        with without_autocast(target):
            copied = self.attention(aimed_queries(content, position, sharpness, preference), keys, values)
        return fuse(self.fuse, target, copied), copied[:, -3:]
