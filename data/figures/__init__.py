"""Built-in drawn figures: datasets that need no download, in which garments can only be copied, not learnt."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from gpa.data.canvas import Size
from gpa.data.figures.drawing import Build, Colour, Garment, Outfit, draw_figure, random_joints, towards
from gpa.data.photos import Photo
from gpa.data.poses.pose import JOINTS, OTHER_SIDE, Pose, make_pose
from gpa.data.splits import Group, GroupedSplit, Split

TURNING_FIGURES, SCENES = "builtin:turning", "builtin:scenes"
OUTFITS = {"train": range(1000, 3000), "test": range(100)}
FACE = [JOINTS.index(name) for name in ("nose", "right_eye", "left_eye")]
_PLAIN_EVERY = 4  # one outfit in so many is a plain figure on white
_ON_WHITE, _FROM_BEHIND, _CROPPED = 0.35, 0.2, 0.45  # shares of the rest
_EYES_AND_EARS, _HIDDEN = slice(14, 18), 0.25


class Figure(Photo):
    """One outfit in one pose, drawn when asked for. Its `path` is only a name."""

    _STEM = "figure"

    def __init__(self, outfit: int, pose: int, size: Size, back: bool = False) -> None:
        super().__init__(Path(f"{self._STEM}{outfit:04}_{pose}{'back' * back}.png"), f"figure{outfit:04}")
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


class Scene(Figure):
    """A figure made more like a photo: with a background, shaded cloth, human proportions, turns and crops."""

    _STEM = "scene"

    @property
    def pose(self) -> Pose:
        joints, _, back = self._stance()
        joints = joints[OTHER_SIDE] if back else joints
        seen = np.asarray(((joints >= -0.5) & (joints <= np.subtract(self.size, 0.5))).all(1))
        seen[FACE] &= not back
        seen[_EYES_AND_EARS] &= np.random.default_rng([self._outfit, 3, self._pose]).random(4) > _HIDDEN
        return make_pose(joints, seen)

    def image(self, shrink: int = 1) -> Image.Image:
        (joints, chest, back), rng = self._stance(), np.random.default_rng([self._outfit, 0])
        outfit = Outfit.random(rng)
        outfit = replace(outfit, top=_muted(outfit.top, rng), bottom=_muted(outfit.bottom, rng))
        # The skeleton must not tell the outline, or the model learns to cut real hair and loose clothes off.
        hair, skirt = rng.uniform(-0.5, 0.9, 2).clip(min=0)
        folds, head = (rng.uniform(5, 25), rng.uniform(3, 12)), rng.uniform(0.9, 1.6)
        girth, chest, shade = rng.uniform(0.6, 1.1), chest * rng.uniform(0.9, 1.3), rng.uniform(0.1, 0.35)
        build = Build(girth, chest, shade, folds, head, hair, skirt)
        background = None if rng.random() < _ON_WHITE else _background(rng, self.size).repeat(2, 0).repeat(2, 1)
        return draw_figure(outfit, joints, self.size, not back, build, background)

    def _stance(self) -> tuple[np.ndarray, float, bool]:
        """The joints (18, 2) as seen from the front, half the chest's width, and whether it shows its back."""
        person, rng = np.random.default_rng([self._outfit, 2]), np.random.default_rng([self._outfit, 1, self._pose])
        shoulders, leg, cropped = person.uniform(0.3, 0.4), person.uniform(0.62, 0.78), person.random() < _CROPPED
        turn, lean, wild = np.clip(rng.normal(0, 0.45), -1.1, 1.1), rng.normal(0, 0.07), rng.random() ** 2
        joints, down, right = np.zeros((18, 2)), towards(lean), towards(lean + np.pi / 2) * np.cos(turn)
        joints[0] = -0.34 * towards(lean + rng.normal(0, 0.12)) + (0.07 * np.sin(turn), 0)
        for side, shoulder, hip, eye in ((-1, 2, 8, 14), (1, 5, 11, 15)):
            arm, thigh = lean + side * (0.1 + wild * rng.uniform(0, 2)), side * rng.uniform(-0.1, 0.12 + 0.35 * wild)
            joints[shoulder] = side * shoulders * right + 0.02 * down
            joints[shoulder + 1] = joints[shoulder] + 0.52 * towards(arm)
            joints[shoulder + 2] = joints[shoulder + 1] + 0.46 * towards(arm + side * rng.normal(0, 0.8))
            joints[hip] = down + side * 0.58 * shoulders * right
            joints[hip + 1] = joints[hip] + leg * towards(thigh)
            joints[hip + 2] = joints[hip + 1] + leg * towards(thigh - side * rng.uniform(0, 0.1 + 0.4 * wild))
            joints[eye] = joints[0] * 1.15 + 0.07 * side * right
            joints[eye + 2] = joints[0] * (0.3, 1.1) + 0.16 * side * right
        low, high = joints.min(0) - (0.14, 0.35), joints.max(0) + 0.14
        high[1] = person.uniform(1.0, 1.9) if cropped else high[1]
        scale = rng.uniform(0.9, 1) * min(np.array(self.size) / (high - low) * (2 if cropped else 1, 1))
        slack = np.array(self.size) - (high - low) * scale
        joints = (joints - low) * scale + slack * rng.uniform(0.3, 0.7, 2) - 0.5
        return joints, shoulders * np.cos(turn) * 0.7, rng.random() < _FROM_BEHIND


def figure_split(split: str, size: Size, turning: bool = False, scenes: bool = False) -> Split:
    """A split of the figures, each outfit in several poses. No outfit is in both splits.

    With `turning`, every other pose shows the back, which has another top. With `scenes`, most outfits are scenes.
    """
    poses, groups = range(6 if split == "train" else 4 if turning else 2), []
    for outfit in OUTFITS[split]:
        kind = Scene if scenes and outfit % _PLAIN_EVERY else Figure
        photos = [kind(outfit, n, size, back=turning and n % 2 == 1) for n in poses]
        groups.append(Group(photos[0].outfit, photos))
    return GroupedSplit(groups)


def _muted(garment: Garment, rng: np.random.Generator) -> Garment:
    """The garment with greyer colours and a finer pattern, as most real ones have."""
    keep, exposure = rng.random(), rng.uniform(0.3, 1.3)

    def mute(colour: Colour) -> Colour:
        red, green, blue = (exposure * (keep * np.array(colour) + (1 - keep) * np.mean(colour))).clip(0, 255)
        return red, green, blue

    period = garment.period * rng.uniform(0.4, 1)
    return replace(garment, ground=mute(garment.ground), ink=mute(garment.ink), period=period)


def _background(rng: np.random.Generator, size: Size) -> np.ndarray:
    """Walls, a floor and some boxes, under blotches of light at three scales."""
    pixels = np.zeros((size[1], size[0], 3), np.float32) + rng.uniform(60, 230) + rng.normal(0, 15, 3)
    boxes = [*np.sort(rng.random((rng.integers(6), 2, 2)), 2), np.array([[rng.uniform(0.5, 0.85), 1], [0, 1]])]
    for (top, bottom), (left, right) in np.multiply(boxes, np.array(size[::-1])[:, None]).astype(int):
        pixels[top:bottom, left:right] = rng.uniform(30, 230) + rng.normal(0, 20, 3)
    for cells in (4, 12, 40):
        noise = Image.fromarray(rng.normal(0, rng.uniform(0, 20), (cells, cells)).astype(np.float32))
        pixels += np.asarray(noise.resize(size, Image.Resampling.BILINEAR))[..., None]
    return pixels.clip(0, 255).astype(np.uint8)


BUILT_IN: dict[str, Callable[[str, Size], Split]] = {
    "builtin:figures": figure_split,
    TURNING_FIGURES: partial(figure_split, turning=True),
    SCENES: partial(figure_split, scenes=True),
}
"""What makes a split at a size, by the value of `data.root`."""
