"""A coarse lattice over part of a photo, on which masks and maps are made."""

from dataclasses import dataclass

import numpy as np
import torch
from PIL import Image

from gpa.data.canvas import Box, Placement, Size
from gpa.data.poses.pose import Pose
from gpa.data.video.decoding import load_opencv
from gpa.models.geometry.bones import Skeleton

_TORSO_CELLS = 56  # of the lattice, along the figure's torso
_MOST_CELLS = 160_000
_REACH = 1.0  # torso lengths beyond the joints, for hair, skirts and bags


@dataclass(frozen=True)
class Lattice:
    """`size` cells over a `box` of a photo, which may reach outside it."""

    box: Box
    size: Size

    @staticmethod
    def around(poses: list[Pose], photo_size: Size) -> "Lattice":
        """A lattice over the part of a photo that these figures take."""
        points, unit = np.concatenate([x[x[:, 2] > 0, :2] for x in poses]), torso_length(poses[0])
        low, high = points.min(0) - _REACH * unit, points.max(0) + _REACH * unit
        if not all(x[[10, 13], 2].all() for x in poses):  # legs that the pose lacks may yet be in the photo
            high[1] += 2 * unit
        low = np.clip(low, 0, np.subtract(photo_size, 1)).astype(int)
        high = np.clip(np.ceil(high), low + 1, photo_size).astype(int)
        step = max(unit / _TORSO_CELLS, np.sqrt(np.prod(high - low) / _MOST_CELLS))
        width, height = np.maximum(8, (high - low) / step).round().astype(int).tolist()
        return Lattice((int(low[0]), int(low[1]), int(high[0]), int(high[1])), (width, height))

    @property
    def step(self) -> np.ndarray:
        """A cell's width and height in the photo's pixels."""
        return np.subtract(self.box[2:], self.box[:2]) / self.size

    def cells(self) -> np.ndarray:
        """Each cell's own x and y, (h, w, 2)."""
        return np.indices(self.size[::-1], np.float32)[::-1].transpose(1, 2, 0).copy()

    def places(self) -> np.ndarray:
        """Each cell's x and y in the photo, (h, w, 2)."""
        return self.in_photo(self.cells())

    def in_photo(self, cells: np.ndarray) -> np.ndarray:
        return moved(cells, self._placement.back())

    def of_photo(self, points: np.ndarray) -> np.ndarray:
        return moved(points, self._placement)

    def pose(self, pose: Pose) -> Pose:
        return self._placement.pose(pose)

    def image(self, photo: Image.Image) -> np.ndarray:
        """The photo on the lattice, as float32 (h, w, 3)."""
        factor = max(1, int(self.step.min()))
        return sample(np.asarray(photo.reduce(factor), np.float32), (self.places() + 0.5) / factor - 0.5)

    @property
    def _placement(self) -> Placement:
        return Placement(self.size, self.box, self.size, (0, 0, *self.size))


def moved(points: np.ndarray, placement: Placement) -> np.ndarray:
    """Points (..., 2) of a placement's image, on its canvas."""
    box, canvas = np.reshape(placement.box, (2, 2)), np.reshape(placement.canvas_box, (2, 2))
    zoom = (canvas[1] - canvas[0]) / (box[1] - box[0])
    return ((points + 0.5 - box[0]) * zoom + canvas[0] - 0.5).astype(np.float32)


def sample(values: np.ndarray, points: np.ndarray, cubic: bool = False) -> np.ndarray:
    """An image's values at the points (h, w, 2). Its edges go on for ever."""
    cv2 = load_opencv()
    kind = cv2.INTER_CUBIC if cubic else cv2.INTER_LINEAR
    return cv2.remap(values, points.astype(np.float32, copy=False), None, kind, borderMode=cv2.BORDER_REPLICATE)


def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    return load_opencv().GaussianBlur(values.astype(np.float32), (0, 0), sigma)


def ramp(values: np.ndarray, zero: float, one: float) -> np.ndarray:
    """0 at `zero` and beyond, 1 at `one` and beyond, and linear between."""
    return np.clip((values - zero) / (one - zero), 0, 1).astype(np.float32)


def torso_length(pose: Pose) -> float:
    """In pixels, as all the pose's bones suggest."""
    reach = max(1, round(float(np.ptp(pose[pose[:, 2] > 0, :2], axis=0).max())))
    return max(1.0, float(Skeleton((reach, reach))(torch.tensor(pose)[None]).unit))


def bone_gaps(pose: Pose, size: Size) -> np.ndarray:
    """How far each pixel (H, W) lies outside the nearest limb, in torso lengths. Inside one it is negative."""
    return each_bones_gap(pose, size).min(0)


def each_bones_gap(pose: Pose, size: Size) -> np.ndarray:
    skeleton = Skeleton(size)
    body = skeleton(torch.tensor(pose)[None])
    around = skeleton.surroundings(body)
    distance = around.beyond.hypot(around.across)[0] / body.unit - skeleton.radii[:, None, None]
    return (distance + 9 * (1 - body.bones.present[0, :, None, None])).numpy()
