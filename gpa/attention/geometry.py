"""The query cells and key blocks of one call, and the form of its logits."""

import math
from dataclasses import dataclass

from torch import Tensor

from gpa.attention.tiles import count_tiles


@dataclass(frozen=True)
class Grid:
    """GPA's settings, as its back ends get them."""

    downsample: int
    cell: int
    euclidean: bool
    scale: float

    @property
    def product_scale(self) -> float:
        """−scale·‖q−k‖² is 2·scale·qᵀk − scale·‖k‖², up to a term in q alone that softmax ignores."""
        return 2 * self.scale if self.euclidean else self.scale

    def cells(self, q: Tensor) -> int:
        """The query cells in one image."""
        return math.prod(count_tiles(q.shape[2], q.shape[3], self.downsample * self.cell))

    def blocks(self, k: Tensor) -> int:
        """The downsampled keys in one image."""
        return math.prod(count_tiles(k.shape[2], k.shape[3], self.downsample))
