"""The paper's spatial partitioning and composition (Definitions 3 and 4), and GPA's grid of cells and blocks.

Boxes lie in scan-line order along one, two or three axes. A box's `side` is one number, or one for each axis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Grid:
    """GPA's settings, as its back ends get them. `downsample` and `cell` are one number, or one for each axis."""

    downsample: Sides
    cell: Sides
    euclidean: bool
    scale: float

    @property
    def product_scale(self) -> float:
        """−scale·‖q−k‖² is 2·scale·qᵀk − scale·‖k‖², up to a term in q alone that softmax ignores."""
        return 2 * self.scale if self.euclidean else self.scale

    def key_bias(self, keys: Tensor) -> Tensor:
        """The logits' term in the keys (..., C) alone."""
        return -self.scale * keys.square().sum(-1) if self.euclidean else keys.new_zeros(keys.shape[:-1])

    def block_sides(self, x: Tensor) -> tuple[int, ...]:
        """A key block's size in pixels, along each axis of `x`."""
        return per_axis(self.downsample, x.ndim - 2)

    def cell_sides(self, x: Tensor) -> tuple[int, ...]:
        """A query cell's size in pixels."""
        return tuple(a * b for a, b in zip(self.block_sides(x), per_axis(self.cell, x.ndim - 2), strict=True))

    def fitted(self, q: Tensor, k: Tensor) -> "Grid":
        """The same partition with sides for each axis, and no box larger than it takes to cover the tensors."""
        block = tuple(map(min, self.block_sides(q), map(max, q.shape[2:], k.shape[2:])))
        cell = tuple(map(min, per_axis(self.cell, q.ndim - 2), tiles_along(q.shape[2:], block)))
        return Grid(block, cell, self.euclidean, self.scale)

    def cells(self, q: Tensor) -> int:
        """The query cells in one image."""
        return math.prod(tiles_along(q.shape[2:], self.cell_sides(q)))

    def blocks(self, k: Tensor) -> int:
        """The downsampled keys in one image."""
        return math.prod(tiles_along(k.shape[2:], self.downsample))

    def steering_queries(self, q: Tensor, key_mask: Tensor | None) -> Tensor | None:
        """The queries (B, *size) that steer their cell's routing when there is no query mask; None means all.

        Queries of the keys' size may be the same tokens, so a cell that the padding's edge cuts follows its real ones.
        They may also be others, so every other cell follows all its queries, as it does under a mask of another shape.
        """
        if key_mask is None or key_mask.shape[1:] != q.shape[2:]:
            return None
        leading = key_mask
        for axis in range(1, key_mask.ndim):
            leading = leading.cummin(axis).values
        pads_the_end = (leading == key_mask).flatten(1).all(1)
        real = partition(key_mask[:, None], self.cell_sides(q))
        follows_real = real.any(2, keepdim=True) & pads_the_end[:, None, None, None]
        return compose(real | ~follows_real, self.cell_sides(q), *q.shape[2:])[:, 0]


def as_video(sides: Sequence[int]) -> tuple[int, ...]:
    """Sizes along one to three axes as depth, height and width, which is how the kernels see every tensor."""
    return (1,) * (3 - len(sides)) + tuple(sides)
