"""Structural similarity (Wang et al., 2004), as scikit-image computes it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

from gpa.errors import UserError

_TILE = 256  # places of the window along each side of a tile, which stays in the cache
_STRIP = 16  # places of the window that one product filters; more would wake BLAS's threads


@dataclass(frozen=True)
class Window:
    """A Gaussian with the population covariance or, without `sigma`, a box with the sample covariance."""

    side: int
    sigma: float | None = None

    @staticmethod
    def gaussian(sigma: float) -> "Window":
        return Window(2 * int(3.5 * sigma + 0.5) + 1, sigma)

    @cached_property
    def band(self) -> np.ndarray:
        """A matrix with one row for each place of the Gaussian along a strip."""
        radius = self.side // 2
        offsets = np.arange(_STRIP + 2 * radius) - radius - np.arange(_STRIP)[:, None]
        weights = np.exp(-0.5 * (offsets / (self.sigma or 1)) ** 2) * (abs(offsets) <= radius)
        return weights / weights.sum(1, keepdims=True)

    def __str__(self) -> str:
        if self.sigma:
            return f"Gaussian window, sigma {self.sigma}, population covariance"
        return f"box window of {self.side}, sample covariance"


def ssim(output: NDArray[np.uint8], truth: NDArray[np.uint8], window: Window, data_range: float) -> float:
    """The mean over the channels and over every window that lies inside the images (H, W, 3)."""
    if (side := min(truth.shape[:2])) < window.side:
        raise UserError(f"An image of {side} px is smaller than SSIM's window of {window.side}. Use another protocol.")
    c1, c2 = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2
    if not window.sigma:  # the same as enlarging the covariances by n / (n − 1)
        c2 *= 1 - 1 / window.side**2
    reach, total = window.side - 1, 0.0
    rows, columns = (length - reach for length in truth.shape[:2])
    for top, left in product(range(0, rows, _TILE), range(0, columns, _TILE)):
        tile = slice(top, top + _TILE + reach), slice(left, left + _TILE + reach)
        for channel in range(truth.shape[2]):
            total += _sum_over_windows(output[tile][..., channel], truth[tile][..., channel], window, c1, c2)
    return total / (rows * columns * truth.shape[2])


def _sum_over_windows(output: np.ndarray, truth: np.ndarray, window: Window, c1: float, c2: float) -> float:
    x, y, squares, products = planes = np.empty((4, *truth.shape), np.float64 if window.sigma else np.int32)
    x[:], y[:] = output, truth
    squares[:], products[:] = x * x + y * y, x * y
    means = (
        _filter(_filter(planes, window), window) if window.sigma else _box_sums(planes, window.side) / window.side**2
    )
    mean_x, mean_y, squares, products = means
    cross, energy = mean_x * mean_y, mean_x * mean_x + mean_y * mean_y
    return float(((2 * cross + c1) * (2 * (products - cross) + c2) / ((energy + c1) * (squares - energy + c2))).sum())


def _filter(planes: np.ndarray, window: Window) -> np.ndarray:
    """Along the last axis of (n, a, b). The result is transposed, (n, b − side + 1, a), ready for the other axis."""
    places = planes.shape[2] - window.side + 1
    result = np.empty((len(planes), places, planes.shape[1]))
    for start in range(0, places, _STRIP):
        count = min(_STRIP, places - start)
        reach = count + window.side - 1
        strip = planes[:, :, start : start + reach].swapaxes(1, 2)
        np.matmul(window.band[:count, :reach], strip, out=result[:, start : start + count])
    return result


def _box_sums(planes: np.ndarray, side: int) -> np.ndarray:
    """Exact sums over each square of (n, a, b), put together from runs whose lengths are powers of two."""
    runs = planes.ravel()
    for step in (planes.shape[2], 1):  # down, then across; sums that wrap round an edge are cut off at the end
        total, start, count = np.zeros(planes.size, planes.dtype), 0, len(runs) - (side - 1) * step
        for bit in range(side.bit_length()):
            if bit:
                runs = runs[: -step << bit - 1] + runs[step << bit - 1 :]
            if side >> bit & 1:
                total[:count] += runs[start : start + count]
                start += step << bit
        runs = total
    return runs.reshape(planes.shape)[:, : 1 - side, : 1 - side]
