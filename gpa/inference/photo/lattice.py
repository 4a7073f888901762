"""A coarse lattice over part of a photo, and operations on maps of its cells. Points are complex: x + iy."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from gpa.data.canvas import Size
from gpa.data.images import load_opencv

cv2 = load_opencv()
_TORSO_CELLS, _MOST_CELLS = 90, 250_000
_REACH, _OVERHANG = 0.75, 0.3  # torso lengths beyond the joints, for hair, skirts and bags; and beyond the photo


class Lattice:
    """Cells `step` pixels apart, over the part of a photo that figures with these joints take."""

    def __init__(self, joints: np.ndarray, torso: float, photo_size: Size) -> None:
        low = np.clip(as_pairs(joints).min(0) - _REACH * torso, -_OVERHANG * torso, photo_size).round()
        high = np.minimum(as_pairs(joints).max(0) + _REACH * torso, np.add(photo_size, _OVERHANG * torso))
        finest = np.clip(1, torso / _TORSO_CELLS, 2 * torso / _TORSO_CELLS)  # a cell is a pixel, where that will do
        self.step = float(max(finest, np.sqrt(abs(np.prod(high - low)) / _MOST_CELLS)))
        rows, columns = np.indices(np.maximum(8, (high - low)[::-1] / self.step).astype(int), np.float32)
        self.origin, self.photo_size, self.grid = complex(*low), photo_size, columns + 1j * rows
        self.places = self.origin + self.step * self.grid
        self.in_photo = (abs(as_pairs(self.places) / photo_size - 0.5) < 0.5).all(2)

    def cells(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) * (1 / self.step)

    def image(self, pixels: np.ndarray) -> np.ndarray:
        """An image of any size that covers the photo, on the lattice, as float32."""
        zoom = np.divide(pixels.shape[1::-1], self.photo_size)
        factor = max(1, int(self.step * zoom.min()))
        small = cv2.resize(pixels, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
        return sample(small, ((as_pairs(self.places) + 0.5) * zoom / factor - 0.5) @ (1, 1j))


def as_pairs(points: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(points, np.complex64)[..., None].view(np.float32)


def sample(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """An image's values at the points (h, w). Its edges go on for ever."""
    return cv2.remap(np.asarray(values, "f"), as_pairs(points), None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)


def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(np.asarray(values, "f"), (2 * round(3 * sigma) + 1,) * 2, sigma)


def mean(values: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    total = blurred(np.asarray(values, "f") * _for_channels(weights, values), sigma)
    return total * _for_channels(1 / (blurred(weights, sigma) + 1e-6), values)


def mixed(old: np.ndarray, new: np.ndarray, share: np.ndarray) -> np.ndarray:
    return np.asarray(old + (new - old) * _for_channels(share, old), "f")


def _for_channels(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weights in each of the values' channels, which is quicker than broadcasting."""
    return cv2.merge([np.asarray(weights, "f")] * np.atleast_3d(values).shape[2])


def distance_to(mask: np.ndarray) -> np.ndarray:
    return cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 5).clip(max=1e4)


def closed(mask: np.ndarray, radius: float) -> np.ndarray:
    return distance_to(distance_to(mask) > radius) > radius - 0.5


def opened(mask: np.ndarray, radius: float) -> np.ndarray:
    return ~closed(~mask, radius)


def nearest(values: np.ndarray, known: np.ndarray, upright: float = 1) -> np.ndarray:
    """The value of each cell's nearest `known` one, where a step up or down counts `upright` times."""
    rows, columns = distance_transform_edt(~known, (upright, 1), return_distances=False, return_indices=True)
    return values.reshape(-1, *values.shape[2:]).take(rows * known.shape[1] + columns, 0)


def ramp(values: np.ndarray, zero: float, one: float) -> np.ndarray:
    """0 at `zero` and beyond, 1 at `one` and beyond, and a smooth step between."""
    share = np.clip((values - zero) / (one - zero), 0, 1).astype(np.float32)
    return share * share * (3 - 2 * share)
