"""The guide's gates: they compose the output of what was drawn, what was copied, and the scene."""

import torch
from torch import Tensor, nn

from gpa.models.geometry.warp import Warp
from gpa.models.layers import Conv

# Stored models rely on these.
_GATE_GAIN = 10  # logits for each unit of a drawn channel
_MOST_COPIED = 1.2


class BlendingGate(nn.Module):
    """Blends the drawn image with the copied colours and the scene. It starts with what the guide expects of each."""

    drawn_channels = 3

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


class AdditiveGate(nn.Module):
    """Adds shares of the copied colours and of the scene to the drawn image, whose last two channels correct them.

    Unlike a blend, this sum leaves the drawn image its whole gradient where the guide is sure, and wrong. The copy
    starts weaker after a turn. Its share can pass 1, which makes up for the contrast that soft attention loses.
    """

    drawn_channels = 5

    def forward(self, features: Tensor, drawn: Tensor, copied: Tensor | None, warp: Warp) -> Tensor:
        image, copy, scene = drawn.contiguous().split([3, 1, 1], 1)
        expected = 4 * warp.cover * warp.confidence - 3 + warp.facing / 2
        share = (expected + _GATE_GAIN * copy).sigmoid()
        if copied is not None:
            image = image + _MOST_COPIED * share * copied
        if warp.scene is not None:
            image = image + (1 - share) * (_GATE_GAIN * scene - 1).sigmoid() * warp.scene
        return image.contiguous(memory_format=torch.channels_last)
