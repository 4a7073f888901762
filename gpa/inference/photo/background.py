"""Tells a person from the background, and fills the background in behind them."""

import numpy as np
from scipy.ndimage import label

from gpa.data.video.decoding import load_opencv
from gpa.inference.inputs import Person
from gpa.inference.photo.lattice import Lattice, blurred, bone_gaps, ramp, sample

_INSIDE, _LIKELY, _OUTSIDE = -0.06, 0.06, 0.45  # torso lengths beyond a limb
_CUT_CELLS = 30_000


def person_mask(person: Person) -> tuple[Lattice, np.ndarray]:
    """The person's mask from 0 to 1, on a lattice around them: the one that they came with, or else a cut by colour."""
    lattice = Lattice.around([person.pose], person.image.size)
    if person.mask is not None:
        zoom = np.divide(person.mask.shape[::-1], person.image.size)
        mask = sample(person.mask.astype(np.float32), (lattice.places() + 0.5) * zoom - 0.5)
        along_bones = ramp(bone_gaps(lattice.pose(person.pose), lattice.size), _INSIDE, 1.5 * _INSIDE)
        return lattice, np.maximum(mask, along_bones)  # a detector's mask can have holes in plain cloth
    shrink = max(1.0, np.sqrt(np.prod(lattice.size) / _CUT_CELLS))
    lattice = Lattice(lattice.box, (round(lattice.size[0] / shrink), round(lattice.size[1] / shrink)))
    cv2, gaps = load_opencv(), bone_gaps(lattice.pose(person.pose), lattice.size)
    kinds = np.array([cv2.GC_FGD, cv2.GC_PR_FGD, cv2.GC_PR_BGD, cv2.GC_BGD], np.uint8)
    labels = kinds[np.digitize(gaps, (_INSIDE, _LIKELY, _OUTSIDE))]
    if min((gaps < _LIKELY).sum(), (gaps >= _LIKELY).sum()) > 20:  # GrabCut needs examples of both
        cv2.setRNGSeed(0)
        cv2.grabCut(lattice.image(person.image).astype(np.uint8), labels, None, None, None, 2, cv2.GC_INIT_WITH_MASK)
    parts = label(np.isin(labels, kinds[:2]))[0]
    return lattice, blurred(np.isin(parts, parts[gaps < _INSIDE]) & (parts > 0), 0.6)


def smooth_fill(image: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """The image (h, w, C) with its `hole` filled smoothly: mostly along the rows, since horizons and kerbs run so."""
    known = (~hole).astype(np.float32)[..., None]
    sums = load_opencv().GaussianBlur(np.concatenate([image * known, known], 2), (0, 0), sigmaX=3, sigmaY=0.8)
    colours, total, weights = sums[..., :-1] / np.maximum(sums[..., -1:], 1e-6), np.zeros_like(image), 1e-9
    for axis, trust in ((1, 1.0), (0, 0.05)):
        places = np.indices(hole.shape)[axis]
        before = np.maximum.accumulate(np.where(hole, -1, places), axis)
        after = np.flip(np.minimum.accumulate(np.flip(np.where(hole, hole.shape[axis], places), axis), axis), axis)
        for nearest in (before, after):
            inside = nearest.clip(0, hole.shape[axis] - 1)
            weight = (trust * (nearest == inside) / (abs(nearest - places) + 1e-3) ** 1.5)[..., None]
            total, weights = total + weight * np.take_along_axis(colours, inside[..., None], axis), weights + weight
    fill = blurred(total / weights, 1.5)
    return np.where(hole[..., None], fill, image)


def grain_shifts(hole: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """Shifts along the rows that take the `hole` to background, each with its weights (h, w), for borrowing texture."""
    shift = int(np.percentile(hole.sum(1)[hole.any(1)], 75)) + 2 if hole.any() else 0
    left = np.ones(hole.shape, np.float32)
    shifts = []
    for step in (-shift, shift):
        columns = np.arange(hole.shape[1]) + step
        free = ~hole[:, columns.clip(0, hole.shape[1] - 1)] & (columns >= 0) & (columns < hole.shape[1])
        weight = left * ramp(blurred(free, 1.5), 0.5, 1)
        shifts.append((step, weight))
        left = left - weight
    return shifts
