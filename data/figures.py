"""Built-in synthetic figures: a dataset that needs no download, in which garments can only be copied, not learnt."""

from functools import cached_property
from pathlib import Path

import numpy as np
from PIL import Image

from gpa.data.canvas import Size
from gpa.data.figure_drawing import Outfit, draw_figure, random_joints
from gpa.data.photos import Photo
from gpa.data.pose import Pose, make_pose
from gpa.data.splits import Group, GroupedSplit, Split

FIGURES = "builtin:figures"
"""The value of `data.root` that stands for them."""

_OUTFITS = {"train": range(1000, 3000), "test": range(100)}
_POSES = {"train": 6, "test": 2}


class Figure(Photo):
    """One outfit in one pose, drawn when asked for. Its `path` is only a name."""

    def __init__(self, outfit: int, pose: int, size: Size) -> None:
        super().__init__(Path(f"figure{outfit:04}_{pose}.png"), f"figure{outfit:04}")
        self._outfit, self._pose, self.size = outfit, pose, size

    @cached_property
    def _joints(self) -> np.ndarray:
        return random_joints(np.random.default_rng([self._outfit, 1, self._pose]), self.size)

    @property
    def pose(self) -> Pose:
        return make_pose(self._joints)

    def image(self, shrink: int = 1) -> Image.Image:
        return draw_figure(Outfit.random(np.random.default_rng([self._outfit, 0])), self._joints, self.size)


def figure_split(split: str, size: Size) -> Split:
    """Each outfit in its poses. No outfit is in both splits."""
    groups = [[Figure(outfit, pose, size) for pose in range(_POSES[split])] for outfit in _OUTFITS[split]]
    return GroupedSplit([Group(photos[0].outfit, photos) for photos in groups])
