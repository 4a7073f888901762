"""A coarse lattice over part of a photo, and painting at full size from maps on it. Points are complex: x + iy."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.ndimage import distance_transform_edt

from gpa.data.canvas import Size
from gpa.data.video.decoding import load_opencv

cv2 = load_opencv()
_LINEAR, _NEAREST = (x | cv2.WARP_INVERSE_MAP for x in (cv2.INTER_LINEAR, cv2.INTER_NEAREST))
_TORSO_CELLS, _MOST_CELLS = 96, 250_000
_REACH, _OVERHANG = 0.9, 0.3  # torso lengths beyond the joints, for hair, skirts and bags; and beyond the photo
_TILE = 256  # pixels a side that are painted at a time, which stay in the cache
_SHIFTS = [complex(x, y) for x in (0, -5, 5, -9, 9, -15, 15, -24, 24, -38, 38) for y in (0, -8, 8, -20, 20) if x or y]


class Lattice:
    """Cells `step` pixels apart, over the part of a photo that figures with these joints take."""

    def __init__(self, joints: np.ndarray, torso: float, photo_size: Size) -> None:
        low = np.clip(as_pairs(joints).min(0) - _REACH * torso, -_OVERHANG * torso, photo_size).round()
        high = np.minimum(as_pairs(joints).max(0) + _REACH * torso, np.add(photo_size, _OVERHANG * torso))
        finest = np.clip(1, torso / _TORSO_CELLS, 2 * torso / _TORSO_CELLS)  # a cell is a pixel, where that will do
        self.step = float(max(finest, np.sqrt(abs(np.prod(high - low)) / _MOST_CELLS)))
        rows, columns = np.indices(np.maximum(8, (high - low)[::-1] / self.step).astype(int), np.float32)
        self.origin, self.photo_size = complex(*low), photo_size
        self.places = self.origin + self.step * (columns + 1j * rows)

    def cells(self, points: np.ndarray | complex) -> np.ndarray:
        return np.asarray((points - self.origin) / self.step)

    def image(self, pixels: np.ndarray) -> np.ndarray:
        """An image of any size that covers the photo, on the lattice, as float32."""
        zoom = np.divide(pixels.shape[1::-1], self.photo_size)
        factor = max(1, int(self.step * zoom.min()))
        small = cv2.resize(pixels, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
        return sample(small, ((as_pairs(self.places) + 0.5) * zoom / factor - 0.5) @ (1, 1j))

    def paint(
        self, canvas: np.ndarray, alpha: np.ndarray, pixels: np.ndarray, offsets: np.ndarray, tint: Any = None
    ) -> None:
        """Paint a photo's `pixels` from `offsets` away, plus a `tint`, over the `canvas`. All maps are of cells."""
        pairs, grid = as_pairs(offsets), np.dstack([*np.indices((_TILE, _TILE), np.float32)[::-1]])
        for top, left in product(*(range(0, side, _TILE) for side in canvas.shape[:2])):
            tile, corner = canvas[top : top + _TILE, left : left + _TILE], self.cells(complex(left, top))
            to_cells = np.array([[1 / self.step, 0, corner.real], [0, 1 / self.step, corner.imag]])
            enlarged = partial(cv2.warpAffine, M=to_cells, dsize=tile.shape[1::-1], flags=_LINEAR)
            if not (weights := enlarged(alpha.astype(np.float32, copy=False))).any():
                continue
            # Tinted pixels are patches, whose offsets jump and must not be blended.
            places = enlarged(pairs, flags=_LINEAR if tint is None else _NEAREST)
            places = cv2.add(places + grid[: len(tile), : tile.shape[1]], (left, top, 0, 0))
            colours = cv2.remap(pixels, places, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
            if tint is not None:
                colours = cv2.add(colours, enlarged(tint), dtype=cv2.CV_8U)
            tile[:] = cv2.blendLinear(colours, tile, weights, 1 - weights)

    def patches(self, pixels: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and tints with which `paint` continues a photo's `known` cells over the others.

        A guide continues their colours, mostly along the rows, as hems and horizons run. Patches like it add texture.
        """
        colours, known = self.image(pixels), known & (abs(as_pairs(self.places) / self.photo_size - 0.5) < 0.5).all(2)
        rim = blurred(colours * known[..., None], 3) / (blurred(known, 3)[..., None] + 1e-6)
        guide = np.where(known[..., None], colours, blurred(nearest(rim, known, upright=3), 4))
        small, usable, costs = guide[::2, ::2].copy(), (distance_to(~known) > 1)[::2, ::2].astype(np.float32), []
        for shift in _SHIFTS:
            by = np.array([[1, 0, -shift.real], [0, 1, -shift.imag]])
            other, free = (cv2.warpAffine(x, by, usable.shape[::-1], flags=cv2.INTER_NEAREST) for x in (small, usable))
            unlike = np.where(free, cv2.absdiff(small, other) @ np.ones(small.shape[2], np.float32), 150)
            costs.append(cv2.blur((0.3 + usable) * unlike, (13, 13)) + 1e3 * (1 - free) + 0.05 * abs(shift))
        best = 2 * np.array(_SHIFTS)[np.argmin(costs, 0)].repeat(2, 0).repeat(2, 1)[: len(guide), : guide.shape[1]]
        lack = guide - sample(colours, fetched := self.cells(self.places) + best)
        found = sample(known, fetched) > 0.5
        smooth = blurred(lack * found[..., None], 3) / (blurred(found, 3)[..., None] + 1e-6)
        # Where no patch was found, or only splinters, the guide stands alone.
        plain = np.maximum(~found, ramp(blurred(np.any(np.gradient(best), 0), 3), 0.2, 0.4))[..., None]
        return np.round(best * self.step), smooth + plain * (lack - smooth)


def as_pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], -1).astype(np.float32)


def sample(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """An image's values at the points (h, w). Its edges go on for ever."""
    return cv2.remap(values.astype(np.float32), as_pairs(points), None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)


def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(values.astype(np.float32), (0, 0), sigma)


def distance_to(mask: np.ndarray) -> np.ndarray:
    return cv2.distanceTransform((~mask).astype(np.uint8), cv2.DIST_L2, 5).clip(max=1e4)


def nearest(values: np.ndarray, known: np.ndarray, upright: float = 1) -> np.ndarray:
    """The value of each cell's nearest `known` one, where a step up or down counts `upright` times."""
    return values[tuple(distance_transform_edt(~known, (upright, 1), return_distances=False, return_indices=True))]


def ramp(values: np.ndarray, zero: float, one: float) -> np.ndarray:
    """0 at `zero` and beyond, 1 at `one` and beyond, and a smooth step between."""
    share = np.clip((values - zero) / (one - zero), 0, 1).astype(np.float32)
    return share * share * (3 - 2 * share)
