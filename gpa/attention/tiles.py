"""The paper's spatial partitioning and composition (Definitions 3 and 4), into boxes in scan-line order.

They work along one, two or three axes. A box's `side` is one number, or one for each axis.
"""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

Sides = int | Sequence[int]


def per_axis(side: Sides, axes: int) -> tuple[int, ...]:
    """The sides along the last `axes` axes."""
    return (side,) * axes if isinstance(side, int) else tuple(side[-axes:])


def tiles_along(size: Sequence[int], side: Sides) -> list[int]:
    """How many boxes lie along each axis; the last of each may be partial."""
    return [(length + step - 1) // step for length, step in zip(size, per_axis(side, len(size)), strict=True)]


def partition(x: Tensor, side: Sides) -> Tensor:
    """Tensors (B, C, *size) as boxes (B, tiles, pixels, C), padded with zeros."""
    (batch, channels, *size), axes = x.shape, x.ndim - 2
    sides, counts = per_axis(side, axes), tiles_along(size, side)
    x = x.movedim(1, -1)
    if any(padding := [count * step - length for count, step, length in zip(counts, sides, size, strict=True)]):
        x = F.pad(x, [0, 0, *(end for extra in reversed(padding) for end in (0, extra))])
    x = x.reshape(batch, *(n for pair in zip(counts, sides, strict=True) for n in pair), channels)
    x = x.permute(0, *range(1, 2 * axes, 2), *range(2, 2 * axes + 1, 2), -1)
    return x.reshape(batch, math.prod(counts), math.prod(sides), channels)


def compose(tiles: Tensor, side: Sides, *size: int) -> Tensor:
    """The inverse of `partition`. The result is channels-last."""
    batch, channels, axes = tiles.shape[0], tiles.shape[3], len(size)
    sides, counts = per_axis(side, axes), tiles_along(size, side)
    x = tiles.reshape(batch, *counts, *sides, channels)
    x = x.permute(0, *(n for axis in range(1, axes + 1) for n in (axis, axis + axes)), -1)
    x = x.reshape(batch, *(count * step for count, step in zip(counts, sides, strict=True)), channels)
    return x[(slice(None), *map(slice, size))].contiguous().movedim(-1, 1)


def pool(x: Tensor, side: Sides) -> Tensor:
    """Each box's mean (B, C, *boxes). A partial box averages its real pixels only."""
    sides = [min(step, length) for step, length in zip(per_axis(side, x.ndim - 2), x.shape[2:], strict=True)]
    return (F.avg_pool1d, F.avg_pool2d, F.avg_pool3d)[x.ndim - 3](x, sides, ceil_mode=True)


def padding_bias(like: Tensor, side: Sides) -> Tensor:
    """A float32 bias (tiles, pixels): 0 for the real pixels of `like`, and −∞ for those that `partition` adds."""
    real = torch.ones(1, 1, *like.shape[2:], device=like.device, dtype=torch.float32)
    return partition(real, side)[0, :, :, 0].log()


def tiles_per_block(numbers_per_tile: int, device: torch.device) -> int:
    """How many tiles to work on at once: sized for the cache on a CPU, large and few on a GPU."""
    budget = 1 << 20 if device.type == "cpu" else 1 << 26
    return max(1, budget // max(1, numbers_per_tile))
