"""The `data` options: where the pairs come from."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gpa.data.canvas import Size
from gpa.data.figures import FIGURES, figure_pairs
from gpa.data.layouts import HOW_TO_GET_DATA, read_pairs
from gpa.data.photos import Pair
from gpa.errors import UserError


@dataclass(frozen=True)
class DataSource:
    root: str | None

    def pairs(self, split: str, figure_size: Size) -> Sequence[Pair]:
        """`figure_size` is the size at which the built-in figures are drawn."""
        if not self.root:
            raise UserError(f"data.root is not set. Pass data.root=DIR. {HOW_TO_GET_DATA}")
        return figure_pairs(split, figure_size) if self.root == FIGURES else read_pairs(self.root, split)

    def anchored(self) -> "DataSource":
        """The same source, from any working directory."""
        if not self.root or self.root == FIGURES:
            return self
        return replace(self, root=str(Path(self.root).expanduser().resolve()))


def hold_out(pairs: Sequence[Pair], share: float, most: int) -> tuple[list[Pair], list[Pair]]:
    """Split into training and validation pairs that share no outfit. Only the outfits' names decide, not the seed."""
    outfits = sorted({pair.source.outfit for pair in pairs}, key=lambda name: hashlib.sha256(name.encode()).digest())
    held = set(outfits[: min(int(len(outfits) * share), most)])
    training = [pair for pair in pairs if pair.source.outfit not in held and pair.target.outfit not in held]
    return training, [pair for pair in pairs if pair.source.outfit in held]
