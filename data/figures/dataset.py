"""Built-in synthetic figures: a dataset that needs no download, in which garments can only be copied, not learnt."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from gpa.data.canvas import Size
from gpa.data.figures.drawing import Outfit, draw_figure, random_joints
from gpa.data.photos import Photo
from gpa.data.poses.pose import JOINTS, OTHER_SIDE, Pose, make_pose
from gpa.data.splits import Group, GroupedSplit, Split

FIGURES, TURNING_FIGURES = "builtin:figures", "builtin:turning"
"""The values of `data.root` that stand for them. Every other turning figure shows its back, which has another top."""

OUTFITS = {"train": range(1000, 3000), "test": range(100)}
FACE = [JOINTS.index(name) for name in ("nose", "right_eye", "left_eye")]


class Figure(Photo):
    """One outfit in one pose, drawn when asked for. Its `path` is only a name."""

    def __init__(self, outfit: int, pose: int, size: Size, back: bool = False) -> None:
        super().__init__(Path(f"figure{outfit:04}_{pose}{'back' * back}.png"), f"figure{outfit:04}")
        self._outfit, self._pose, self.size, self.back = outfit, pose, size, back

    def _joints(self) -> np.ndarray:
        return random_joints(np.random.default_rng([self._outfit, 1, self._pose]), self.size)

    @property
    def pose(self) -> Pose:
        if self.back:
            return make_pose(self._joints()[OTHER_SIDE], ~np.isin(np.arange(len(JOINTS)), FACE))
        return make_pose(self._joints())

    def image(self, shrink: int = 1) -> Image.Image:
        outfit = Outfit.random(rng := np.random.default_rng([self._outfit, 0]))
        if self.back:
            outfit = replace(outfit, top=replace(Outfit.random(rng).top, long=outfit.top.long))
        return draw_figure(outfit, self._joints(), self.size, face=not self.back)


def figure_split(split: str, size: Size, turning: bool = False) -> Split:
    """A split of the figures, each outfit in several poses. No outfit is in both splits."""
    poses = range(6 if split == "train" else 4 if turning else 2)
    groups = [[Figure(outfit, n, size, turning and n % 2 == 1) for n in poses] for outfit in OUTFITS[split]]
    return GroupedSplit([Group(photos[0].outfit, photos) for photos in groups])
