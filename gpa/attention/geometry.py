"""The query cells and key blocks of one call, and the form of its logits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from gpa.attention.tiles import Sides, per_axis, tiles_along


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


def as_video(sides: Sequence[int]) -> tuple[int, ...]:
    """Sizes along one to three axes as depth, height and width, which is how the kernels see every tensor."""
    return (1,) * (3 - len(sides)) + tuple(sides)
