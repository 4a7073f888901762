"""The built-in drawn figures: a dataset that needs no download."""

from gpa.data.figures.dataset import FIGURES, TURNING_FIGURES, Figure, figure_split

__all__ = ["FIGURES", "TURNING_FIGURES", "Figure", "figure_split"]
