"""The built-in drawn figures: datasets that need no download."""

from collections.abc import Callable
from functools import partial

from gpa.data.canvas import Size
from gpa.data.figures.dataset import FIGURES, TURNING_FIGURES, Figure, figure_split
from gpa.data.figures.scenes import SCENES, scene_split
from gpa.data.splits import Split

BUILT_IN: dict[str, Callable[[str, Size], Split]] = {
    FIGURES: figure_split,
    TURNING_FIGURES: partial(figure_split, turning=True),
    SCENES: scene_split,
}
"""What makes a split at a size, by the value of `data.root`."""

__all__ = ["BUILT_IN", "FIGURES", "SCENES", "TURNING_FIGURES", "Figure", "figure_split"]
