"""Structural similarity (Wang et al., 2004): the windows that the protocols use, and the call to scikit-image."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d
from skimage.metrics import structural_similarity

from gpa.errors import UserError


@dataclass(frozen=True)
class Window:
    """SSIM's window: a Gaussian with the population covariance or, without `sigma`, a box with the sample's."""

    side: int
    sigma: float | None = None

    @staticmethod
    def gaussian(sigma: float) -> "Window":
        return Window(2 * int(3.5 * sigma + 0.5) + 1, sigma)

    @property
    def band(self) -> np.ndarray:
        """The Gaussian as a matrix, with a row for each of 16 places along a strip of pixels."""
        radius, impulses = self.side // 2, np.eye(15 + self.side)
        return gaussian_filter1d(impulses, self.sigma or 1, radius=radius, mode="constant")[radius:-radius]

    def __str__(self) -> str:
        if self.sigma:
            return f"Gaussian window, sigma {self.sigma}, population covariance"
        return f"box window of {self.side}, sample covariance"


def ssim(output: NDArray[np.uint8], truth: NDArray[np.uint8], window: Window, data_range: float) -> float:
    """The SSIM of two images (H, W, 3): the mean over the channels and over every window that lies inside them."""
    if (side := min(truth.shape[:2])) < window.side:
        raise UserError(f"An image of {side} px is smaller than SSIM's window of {window.side}. Use another protocol.")
    kind = {"gaussian_weights": True, "sigma": window.sigma, "use_sample_covariance": False} if window.sigma else {}
    return float(
        structural_similarity(truth, output, win_size=window.side, data_range=data_range, channel_axis=2, **kind)
    )
