"""Poses as the networks see them. They are drawn on the device, at the last moment."""

import torch
from torch import Tensor

from gpa.data.canvas import Size

_FAINTEST = 1e-6  # far tails would be denormal numbers, which slow a CPU's convolutions many times over


def draw_heatmaps(poses: Tensor, size: Size, sigma: float) -> Tensor:
    """Poses (B, 18, 3) as heatmaps (B, 18, H, W): Gaussians of peak 1, or zero for a missing joint.

    `sigma` is in pixels at a height of 256, and scales with the height.
    """
    spread = sigma * size[1] / 256

    def profile(axis: int) -> Tensor:
        pixels = torch.arange(size[axis], device=poses.device, dtype=poses.dtype)
        values = torch.exp(-0.5 * ((pixels[:, None] - poses[:, None, :, axis]) / spread).square())
        return torch.where((values > _FAINTEST) & (poses[:, None, :, 2] > 0), values, 0)

    return (profile(1)[:, :, None] * profile(0)[:, None]).permute(0, 3, 1, 2)
