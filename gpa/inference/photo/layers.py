"""Layers of a photo: they are cut out, filled and bent on a lattice, and painted at full size."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy.ndimage import binary_erosion

from gpa.inference.photo.lattice import Lattice, as_pairs, blurred, cv2, distance_to, mean, mixed, nearest, ramp, sample

_MESH = 3  # cells along a triangle's side
_BAND = 64  # rows of pixels that are painted at a time, which stay in the cache
_SHIFTS = [complex(x, y) for x in (0, -4, 4, -7, 7, -11, 11, -17, 17, -25, 25, -36, 36) for y in (0, -8, 8)]


class Source(NamedTuple):
    """A photo's pixels, and their colours on a lattice."""

    pixels: np.ndarray
    lattice: Lattice
    colours: np.ndarray

    def cut(self, region: np.ndarray) -> "Layer":
        """The layer of a `region`. At its rim, the colours tell how much of each cell it covers."""
        depth = distance_to(~region) - distance_to(region)
        sides = depth.clip(0, 2.5) ** 4, depth < -1.5
        front, back = means = [mean(self.colours, x, 1.5) for x in sides]
        noise = sum(mean(_dot(self.colours - x, self.colours - x), y, 1.5) for x, y in zip(means, sides, strict=True))
        contrast = _dot(front - back, front - back) + 1
        share, trust = _dot(self.colours - back, front - back) / contrast, ramp(contrast / (noise + 200), 1, 4)
        alpha = mixed(ramp(blurred(region, 1.2), 0.2, 0.9), np.clip(1.25 * share - 0.15, depth > 2, depth > -2), trust)
        pure = mixed(ramp(depth, 0.5, 2.5), ramp(share, 0.6, 1), trust * (abs(depth) < 2.5)) * region
        return Layer(
            self.lattice,
            self,
            as_pairs(0 * self.lattice.grid),
            pure,
            mixed(front, self.colours, pure),
            ramp(blurred(alpha, 0.8), 0.1, 0.95),
        )


class Layer(NamedTuple):
    """Maps of a lattice's cells. `detail` finer than the `colours` comes from the source, `offsets` pixels away."""

    lattice: Lattice
    source: Source
    offsets: np.ndarray
    detail: np.ndarray
    colours: np.ndarray
    alpha: np.ndarray

    def mirrored(self, known: np.ndarray, hole: np.ndarray) -> "Layer":
        """The layer with a mirror image of its `known` cells in a narrow `hole` beside them."""
        inwards = (nearest(grid := self.lattice.grid, known) - grid) * hole
        shifts = inwards * (1 + 0.9 * (sample(known, grid + 2.5 * inwards) > 0.5))
        return self._filled(hole, shifts, self._guide(known, hole))

    def patched(self, known: np.ndarray, hole: np.ndarray) -> "Layer":
        """The layer with patches of its `known` cells in a `hole`."""
        known = known & self.lattice.in_photo
        guide = self._guide(known, hole)
        small = guide[::3, ::3].copy()
        usable, costs = (distance_to(~known) > 2)[::3, ::3].astype(np.float32), []
        weights = usable + 0.5 * hole[::3, ::3]
        for shift in _SHIFTS:
            by = np.array([[1, 0, -shift.real], [0, 1, -shift.imag]])
            other, free = (cv2.warpAffine(x, by, usable.shape[::-1]) for x in (small, usable))
            unlike = np.where(free, cv2.absdiff(small, other) @ np.ones(small.shape[2], np.float32), 250 - 180 * usable)
            costs.append(cv2.blur(weights * unlike, (13, 13)) + 1e3 * (1 - free) + 0.1 * abs(shift))
        choice = np.where(hole[::3, ::3], np.argmin(costs, 0), -1)  # its neighbours' votes make a patch larger
        costs = [x - 45 * cv2.blur(np.float32(choice == n), (15, 15)) for n, x in enumerate(costs)]
        best = 3 * np.array(_SHIFTS)[np.argmin(costs, 0)].repeat(3, 0).repeat(3, 1)[: len(guide), : guide.shape[1]]
        return self._filled(hole, best * (hole & (sample(known, self.lattice.grid + best) > 0.5)), guide)

    def _guide(self, known: np.ndarray, hole: np.ndarray) -> np.ndarray:
        """The smooth colours of the `known` cells, continued over the others. A last channel has their roughness."""
        smooth = mean(self.colours, known, 2)
        guide = np.dstack([smooth, 2 * mean(np.sqrt(_dot(self.colours - smooth, self.colours - smooth)), known, 3)])
        around = (distance_to(hole) < 10) & (distance_to(~known) > 2)
        slopes = abs(np.array(np.gradient(smooth.mean(2))))
        down, across = 0.3 + slopes[:, around].sum(1) / (1 + around.sum())
        upright = np.clip(4 * (down / across) ** 2, 0.3, 4)  # horizons and hems run along the rows, some stripes down
        even = known & (slopes.sum(0) < 5 + 1.5 * (down + across))  # an edge's mixed colours would give a streak
        return mixed(blurred(nearest(guide, even, upright), 1.3), guide, known)

    def _filled(self, hole: np.ndarray, shifts: np.ndarray, guide: np.ndarray) -> "Layer":
        """The layer with the `guide`'s light in a `hole`, and the texture of the cells `shifts` away, no rougher."""
        offsets, detail, colours = (sample(x, self.lattice.grid + shifts) for x in self[2:5])
        light, most, found = guide[..., :-1], 1 + guide[..., -1:], shifts != 0
        misfit = mean(colours - light, found, 5)
        found &= _dot(misfit, misfit) < 70**2
        texture = (colours - light - misfit).clip(-most, most) * found[..., None]
        seams = (abs(cv2.morphologyEx(as_pairs(shifts), cv2.MORPH_GRADIENT, None) @ (1, 1j)) > 6) | (hole & ~found)
        texture = mixed(texture, mean(texture, hole, 2), ramp(distance_to(seams & (distance_to(~hole) > 2)), 4, -1))
        detail *= ~seams
        offsets += as_pairs(shifts * self.lattice.step)
        return self._replace(offsets=offsets, detail=detail, colours=mixed(self.colours, light + texture, hole))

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
        offsets, detail, colours, alpha = (sample(x, self.lattice.cells(source)) for x in self[2:])
        alpha = ramp(alpha, 0.1, 0.9) if onto.step > 1 else alpha  # cells of several pixels would blur the edge
        alpha, way = alpha * (distance_to(~covered) > 1), source - onto.places
        travel = cv2.resize(abs(moved - vertices), self.alpha.shape[::-1]) * (self.alpha > 0.1)
        return Layer(onto, self.source, offsets + as_pairs(way), detail, colours, alpha), travel, abs(way) * (alpha > 0)

    def paint(self, canvas: Image.Image, where: np.ndarray | bool = True) -> None:
        """Paint the cells `where` over a `canvas` of the photo's size."""
        origin, step, alpha = self.lattice.origin, self.lattice.step, (self.alpha * where).astype(np.float32)
        new, old = (cv2.convertScaleAbs(cv2.merge([255 * x] * len(canvas.mode))) for x in (alpha * self.detail, alpha))
        (pixels, lattice, coarse), (right, down) = self.source, cv2.split(self.offsets)
        coarse = sample(coarse, lattice.cells(self.lattice.places + right + 1j * down))
        base = (self.colours - self.detail[..., None] * coarse) * alpha[..., None]
        method = cv2.WARP_RELATIVE_MAP | (cv2.INTER_CUBIC if step < 5 else cv2.INTER_LINEAR)  # large photos are soft
        rows = self.lattice.places[alpha.any(1), 0].imag
        for top in np.arange(rows.min(initial=1e9) - step, rows.max(initial=0) + step, _BAND).astype(int).tolist():
            touched = alpha[abs(self.lattice.places[:, 0].imag - top - _BAND / 2) < _BAND / 2 + step].any(0)
            runs = np.flatnonzero(np.diff(touched, prepend=False, append=False)).reshape(-1, 2)
            for left, end in (origin.real + step * (runs - (1, 0))).astype(int).tolist():
                band = canvas.crop((left, top, end, top + _BAND))
                to_band = np.array([[step, 0, origin.real - left], [0, step, origin.imag - top]])
                large = partial(cv2.warpAffine, M=to_band, dsize=band.size)
                own = cv2.remap(pixels, large(right) + left, large(down) + top, method, None, cv2.BORDER_REPLICATE)
                shares = (cv2.multiply(*x, scale=1 / 255) for x in ((own, large(new)), (np.asarray(band), ~large(old))))
                band.frombytes(cv2.add(cv2.add(*shares), large(base), dtype=cv2.CV_8U))
                canvas.paste(band, (left, top))


def _dot(colours: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.einsum("...c,...c", colours, others)
