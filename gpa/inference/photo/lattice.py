"""A coarse lattice over part of a photo, and layers on it that are painted at full size. Points are complex: x + iy."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import binary_erosion, distance_transform_edt

from gpa.data.canvas import Size
from gpa.data.video.decoding import load_opencv

cv2 = load_opencv()
_TORSO_CELLS, _MOST_CELLS, _MESH = 96, 250_000, 3  # the last is a triangle's side
_REACH, _OVERHANG = 0.9, 0.3  # torso lengths beyond the joints, for hair, skirts and bags; and beyond the photo
_BAND = 64  # rows of pixels that are painted at a time, which stay in the cache
_SHIFTS = [complex(x, y) for x in (0, -4, 4, -7, 7, -11, 11, -17, 17, -25, 25, -36, 36) for y in (0, -7, 7, -18, 18)]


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

    def cells(self, points: np.ndarray) -> np.ndarray:
        return (points - self.origin) / self.step

    def image(self, pixels: np.ndarray) -> np.ndarray:
        """An image of any size that covers the photo, on the lattice, as float32."""
        zoom = np.divide(pixels.shape[1::-1], self.photo_size)
        factor = max(1, int(self.step * zoom.min()))
        small = cv2.resize(pixels, None, fx=1 / factor, fy=1 / factor, interpolation=cv2.INTER_AREA)
        return sample(small, ((as_pairs(self.places) + 0.5) * zoom / factor - 0.5) @ (1, 1j))

    def patches(self, colours: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shifts to patches that continue the `known` cells over the others, and the colours that they give."""
        known = known & (abs(as_pairs(self.places) / self.photo_size - 0.5) < 0.5).all(2)
        # A guide continues the colours, mostly along the rows, as horizons run. Patches like it take on its light.
        guide = np.where(known[..., None], colours, blurred(nearest(mean(colours, known, 2), known, upright=4), 2))
        small, usable, costs = guide[::3, ::3].copy(), (distance_to(~known) > 2)[::3, ::3].astype(np.float32), []
        for shift in _SHIFTS:
            by = np.array([[1, 0, -shift.real], [0, 1, -shift.imag]])
            other, free = (cv2.warpAffine(x, by, usable.shape[::-1]) for x in (small, usable))
            unlike = np.where(free, cv2.absdiff(small, other) @ np.ones(small.shape[2], np.float32), 250 - 100 * usable)
            costs.append(cv2.blur((0.5 + usable) * unlike, (13, 13)) + 1e3 * (1 - free) + 0.1 * abs(shift))
        best = 3 * np.array(_SHIFTS)[np.argmin(costs, 0)].repeat(3, 0).repeat(3, 1)[: len(guide), : guide.shape[1]]
        patches, found = sample(colours, self.grid + best), ~known & (sample(known, self.grid + best) > 0.5)
        return best * ~known, np.where(found[..., None], patches + mean(guide - patches, found, 6), guide)


class Layer(NamedTuple):
    """Maps of a lattice's cells. The colours are a photo's `pixels` from `offsets` away, times `gain`, plus `base`."""

    lattice: Lattice
    pixels: np.ndarray
    offsets: np.ndarray
    gain: np.ndarray
    base: np.ndarray
    alpha: np.ndarray

    def moved(self, move: Callable[[np.ndarray], np.ndarray], onto: Lattice) -> tuple["Layer", np.ndarray, np.ndarray]:
        """The layer, bent by a mesh; and the pixels by which each cell travels, on its own lattice and on the new."""
        vertices = self.lattice.places[::_MESH, ::_MESH]
        near, moved = distance_to(self.alpha > 0)[::_MESH, ::_MESH] < 2.5 * _MESH, vertices.astype(complex)
        moved[near] = move(moved[near])
        a = np.flatnonzero(binary_erosion(near, [[0, 0, 0], [0, 1, 1], [0, 1, 1]]))  # each square's first corner
        triangles = np.add.outer(a, [0, 1, (row := near.shape[1]), row + 1, row, 1]).reshape(-1, 3)
        before, after = vertices.ravel()[triangles], onto.cells(moved.ravel()[triangles])
        (u, v), corners = (after[:, 1:] - after[:, :1]).T, (as_pairs(after) * 16).round().astype(np.int32)
        owners, source = np.full(onto.places.shape, -1, np.int32), onto.places.copy()
        # Where a joint folds, the triangles with the layer's pixels lie on top.
        for triangle in np.argsort(self.alpha[::_MESH, ::_MESH].ravel()[triangles].sum(1), kind="stable").tolist():
            cv2.fillConvexPoly(owners, corners[triangle], triangle, shift=4)
        n = owners[covered := owners >= 0]
        point, area = onto.grid[covered] - after[n, 0], (u.conj() * v).imag + 1e-9
        shares = (np.stack([(point.conj() * v[n]).imag, (u[n].conj() * point).imag], 1) / area[n, None]).clip(-1, 2)
        source[covered] = before[n, 0] + (shares * (before[n, 1:] - before[n, :1])).sum(1)
        offsets, gain, base, alpha = (sample(x, self.lattice.cells(source)) for x in self[2:])
        alpha = ramp(alpha, 0.1, 0.9) if onto.step > 1 else alpha  # cells of several pixels would blur the edge
        alpha, way = alpha * (distance_to(~covered) > 1), source - onto.places
        travel = cv2.resize(abs(moved - vertices), self.alpha.shape[::-1]) * (self.alpha > 0.1)
        return Layer(onto, self.pixels, offsets + as_pairs(way), gain, base, alpha), travel, abs(way) * (alpha > 0)

    def paint(self, canvas: Image.Image, where: np.ndarray | bool = True) -> None:
        """Paint the cells `where` over a `canvas` of the photo's size."""
        origin, step, alpha = self.lattice.origin, self.lattice.step, (self.alpha * where).astype(np.float32)
        new, old = (cv2.convertScaleAbs(cv2.merge([255 * x] * len(canvas.mode))) for x in (alpha * self.gain, alpha))
        (right, down), base = cv2.split(self.offsets), self.base * alpha[..., None]
        method = cv2.WARP_RELATIVE_MAP | (cv2.INTER_CUBIC if step < 5 else cv2.INTER_LINEAR)  # large photos are soft
        for top in range(0, canvas.height, _BAND):
            touched = alpha[abs(self.lattice.places[:, 0].imag - top - _BAND / 2) < _BAND / 2 + step].any(0)
            runs = np.flatnonzero(np.diff(touched, prepend=False, append=False)).reshape(-1, 2)
            for left, end in (origin.real + step * (runs - (1, 0))).astype(int).tolist():
                band = canvas.crop((left, top, end, top + _BAND))
                to_band = np.array([[step, 0, origin.real - left], [0, step, origin.imag - top]])
                large = partial(cv2.warpAffine, M=to_band, dsize=band.size)
                own = cv2.remap(self.pixels, large(right) + left, large(down) + top, method, None, cv2.BORDER_REPLICATE)
                shares = (cv2.multiply(*x, scale=1 / 255) for x in ((own, large(new)), (np.asarray(band), ~large(old))))
                band.frombytes(cv2.add(cv2.add(*shares), large(base), dtype=cv2.CV_8U))
                canvas.paste(band, (left, top))


def as_pairs(points: np.ndarray) -> np.ndarray:
    return np.stack([points.real, points.imag], -1).astype(np.float32)


def sample(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """An image's values at the points (h, w). Its edges go on for ever."""
    return cv2.remap(values.astype(np.float32), as_pairs(points), None, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE)


def blurred(values: np.ndarray, sigma: float) -> np.ndarray:
    return cv2.GaussianBlur(values.astype(np.float32), (0, 0), sigma)


def mean(values: np.ndarray, weights: np.ndarray, sigma: float) -> np.ndarray:
    return (blurred((values.T * weights.T).T, sigma).T / (blurred(weights, sigma).T + 1e-6)).T


def distance_to(mask: np.ndarray) -> np.ndarray:
    return cv2.distanceTransform((~mask).astype(np.uint8), cv2.DIST_L2, 5).clip(max=1e4)


def closed(mask: np.ndarray, radius: float) -> np.ndarray:
    return distance_to(distance_to(mask) > radius) > radius - 0.5


def nearest(values: np.ndarray, known: np.ndarray, upright: float = 1) -> np.ndarray:
    """The value of each cell's nearest `known` one, where a step up or down counts `upright` times."""
    return values[tuple(distance_transform_edt(~known, (upright, 1), return_distances=False, return_indices=True))]


def ramp(values: np.ndarray, zero: float, one: float) -> np.ndarray:
    """0 at `zero` and beyond, 1 at `one` and beyond, and a smooth step between."""
    share = np.clip((values - zero) / (one - zero), 0, 1).astype(np.float32)
    return share * share * (3 - 2 * share)
