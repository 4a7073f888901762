"""Structural similarity (Wang et al., 2004), as scikit-image computes it with a Gaussian window."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gpa.errors import UserError


def ssim(output: NDArray[np.uint8], truth: NDArray[np.uint8], sigma: float, data_range: float) -> float:
    """The mean over the channels and over every window that lies inside the images (H, W, 3); population covariance."""
    x, y = (np.moveaxis(image, 2, 0).astype(np.float64) for image in (output, truth))
    rows, columns = (_windows(length, sigma) for length in truth.shape[:2])
    mean_x, mean_y, squares, product = (rows @ plane @ columns.T for plane in (x, y, x * x + y * y, x * y))
    c1, c2 = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2
    cross, energy = mean_x * mean_y, mean_x**2 + mean_y**2
    return float(np.mean((2 * cross + c1) * (2 * (product - cross) + c2) / ((energy + c1) * (squares - energy + c2))))


@lru_cache(maxsize=8)
def _windows(length: int, sigma: float) -> np.ndarray:
    """A matrix with one row for each place of the window along an axis."""
    radius = int(3.5 * sigma + 0.5)
    if length <= 2 * radius:
        raise UserError(f"An image of {length} px is smaller than SSIM's window. Use at least {2 * radius + 1} px.")
    offsets = np.arange(length) - np.arange(radius, length - radius)[:, None]
    weights = np.exp(-0.5 * (offsets / sigma) ** 2) * (abs(offsets) <= radius)
    return weights / weights.sum(1, keepdims=True)
