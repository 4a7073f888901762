"""The query cells and key blocks of one call, and the form of its logits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from gpa.attention.tiles import Sides, compose, partition, per_axis, tiles_along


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

    def block_sides(self, x: Tensor) -> tuple[int, ...]:
        """A key block's size in pixels, along each axis of `x`."""
        return per_axis(self.downsample, x.ndim - 2)

    def cell_sides(self, x: Tensor) -> tuple[int, ...]:
        """A query cell's size in pixels."""
        return tuple(a * b for a, b in zip(self.block_sides(x), per_axis(self.cell, x.ndim - 2), strict=True))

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
