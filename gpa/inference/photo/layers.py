"""Assembles a photo at its full size from layers on a lattice, a strip at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image

from gpa.data.video.decoding import load_opencv
from gpa.inference.photo.lattice import Lattice, sample

_STRIP = 64  # rows, which stay in the cache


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
