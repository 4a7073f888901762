"""A coarse lattice over part of a photo, on which masks and maps are made, and the photo assembled from those."""

from collections.abc import Sequence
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
_STRIP = 64  # rows that are assembled at a time, which stay in the cache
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
        return self._placement.back().points(cells)

    def of_photo(self, points: np.ndarray) -> np.ndarray:
        return self._placement.points(points)

    def pose(self, pose: Pose) -> Pose:
        return self._placement.pose(pose)

    def image(self, photo: Image.Image) -> np.ndarray:
        """The photo on the lattice, as float32 (h, w, 3)."""
        factor = max(1, int(self.step.min()))
        return sample(np.asarray(photo.reduce(factor), np.float32), (self.places() + 0.5) / factor - 0.5)

    @property
    def _placement(self) -> Placement:
        return Placement(self.size, self.box, self.size, (0, 0, *self.size))


@dataclass(frozen=True)
class Layer:
    """A photo's `pixels`, fetched from `offsets` (h, w, 2) pixels away, with `weights` (h, w). None is in place."""

    pixels: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray | None = None


def assemble(
    photo: np.ndarray, lattice: Lattice, layers: Sequence[Layer], smooth: np.ndarray, changed: np.ndarray
) -> Image.Image:
    """The photo, with the sum of the layers and the `smooth` part (h, w, 3) near the `changed` cells."""
    cv2, result, (left, top, right, bottom) = load_opencv(), photo.copy(), lattice.box
    step_x, step_y = lattice.step

    for y in range(top, bottom, _STRIP):
        rows = min(_STRIP, bottom - y)
        near = slice(max(0, int((y - top) / step_y) - 1), int((y + rows - top) / step_y) + 2)

        def columns(cells: np.ndarray, near: slice = near) -> slice:
            """The photo's columns that the strip's nonzero cells touch."""
            used = np.flatnonzero(cells[near].any(0))
            if not len(used):
                return slice(0, 0)
            return slice(max(left, left + int((used[0] - 1) * step_x)), min(right, left + int((used[-1] + 2) * step_x)))

        def enlarged(cells: np.ndarray, part: slice, y: int = y, rows: int = rows) -> np.ndarray:
            first_x, first_y = (part.start - left + 0.5) / step_x - 0.5, (y - top + 0.5) / step_y - 0.5
            to_cells = np.array([[1 / step_x, 0, first_x], [0, 1 / step_y, first_y]])
            size = part.stop - part.start, rows
            flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
            return cv2.warpAffine(cells, to_cells, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)

        if (whole := columns(changed)).stop <= whole.start:
            continue
        total = enlarged(smooth, whole)
        for layer in layers:
            used = columns(layer.weights)
            if (part := slice(max(used.start, whole.start), min(used.stop, whole.stop))).stop <= part.start:
                continue
            pixels = layer.pixels[y : y + rows, part]
            if layer.offsets is not None:
                places = enlarged(layer.offsets, part)
                places[..., 0] += np.arange(part.start, part.stop, dtype=np.float32)
                places[..., 1] += np.arange(y, y + rows, dtype=np.float32)[:, None]
                pixels = sample(layer.pixels, places, cubic=True)
            weights = cv2.cvtColor(enlarged(layer.weights, part), cv2.COLOR_GRAY2RGB)
            weighted = cv2.multiply(pixels, weights, dtype=cv2.CV_32F)
            total[:, part.start - whole.start : part.stop - whole.start] += weighted
        result[y : y + rows, whole] = cv2.convertScaleAbs(cv2.max(total, np.zeros_like(total)))
    return Image.fromarray(result)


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
