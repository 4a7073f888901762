"""The encoder and the decoder levels that the source branch, the target branch and the discriminator are made of."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from gpa.models.layers import Conv, StyledConv
from gpa.models.ops import downsample

T = TypeVar("T")


def run_block(block: Callable[..., T], recompute: bool, *inputs: object) -> T:
    """With `recompute`, only the block's inputs are kept, and the backward pass runs it again."""
    if recompute and torch.is_grad_enabled():
        return checkpoint(block, *inputs, use_reentrant=False)
    return block(*inputs)


class EncoderBlock(nn.Module):
    """StyleGAN2's residual discriminator block. Returns this level's features, and the next level's input."""

    def __init__(self, channels: int, next_channels: int) -> None:
        super().__init__()
        self.conv = Conv(channels, channels, 3, activate=True)
        self.down = Conv(channels, next_channels, 3, activate=True, down=True, gain=math.sqrt(0.5))
        self.shortcut = Conv(channels, next_channels, 1, bias=False, gain=math.sqrt(0.5))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        features = self.conv(x)
        return features, self.down(features) + self.shortcut(downsample(x))


class Encoder(nn.Module):
    """(B, inputs, H, W) to the features of each level, from the full size down."""

    def __init__(self, inputs: int, channels: Sequence[int]) -> None:
        super().__init__()
        self.stem = Conv(inputs, channels[0], 1, activate=True)
        self.blocks = nn.ModuleList(EncoderBlock(*pair) for pair in pairwise(channels))
        self.last = Conv(channels[-1], channels[-1], 3, activate=True)

    def forward(self, x: Tensor, recompute: bool = False) -> list[Tensor]:
        x = self.stem(x.contiguous(memory_format=torch.channels_last))
        levels = []
        for block in self.blocks:
            features, x = run_block(block, recompute, x)
            levels.append(features)
        return [*levels, self.last(x)]


class DecoderBlock(nn.Module):
    """Doubles the level below and joins the encoder's features. The lowest level has only the encoder's."""

    def __init__(self, below: int | None, channels: int, style: int) -> None:
        super().__init__()
        self.up = None if below is None else StyledConv(below, channels, style, up=True)
        self.conv = StyledConv(channels if below is None else 2 * channels, channels, style)

    def forward(self, below: Tensor | None, skip: Tensor, styles: Sequence[Tensor]) -> Tensor:
        """`styles` are the modulations of its one or two layers."""
        return self.conv(skip if self.up is None else torch.cat([self.up(below, styles[0]), skip], 1), styles[-1])


class UNet(nn.Module):
    """An encoder and the lowest `levels` blocks of a decoder. The generator walks through the decoder itself."""

    def __init__(self, inputs: int, channels: Sequence[int], levels: int) -> None:
        super().__init__()
        self.encoder = Encoder(inputs, channels)
        rising = list(reversed(channels))[:levels]
        self.decoder = nn.ModuleList(
            DecoderBlock(rising[i - 1] if i else None, width, channels[-1]) for i, width in enumerate(rising)
        )

    def forward(self, x: Tensor, recompute: bool) -> tuple[list[Tensor], Tensor]:
        """The skip connections, lowest first, and the style (B, C): the mean of the last encoder layer."""
        skips = self.encoder(x, recompute)[::-1]
        return skips, skips[0].mean((2, 3))
