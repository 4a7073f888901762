"""Poses as the networks see them. They are drawn on the device, at the last moment."""

import torch
from torch import Tensor

from gpa.data.canvas import Size

_FAINTEST = 1e-6  # far tails would be denormal numbers, which slow a CPU's convolutions many times over


def draw_heatmaps(poses: Tensor, size: Size, sigma: float) -> Tensor:
    """Poses (B, 18, 3) as heatmaps (B, 18, H, W): Gaussians of peak 1, or zero for a missing joint.

    `sigma` is in pixels at a height of 256, and scales with the height.
    """
    (width, height), spread = size, sigma * size[1] / 256
    places, confidence = poses.mT[:, :, None].split([2, 1], 1)
    pixels = torch.arange(max(size), device=poses.device, dtype=poses.dtype)[:, None]
    profiles = ((pixels - places).square() * (-0.5 / spread**2)).exp()
    columns, rows = torch.where((profiles > _FAINTEST) & (confidence > 0), profiles, 0).contiguous().split(1, 1)
    return (rows[:, :, :height].transpose(1, 2) * columns[:, :, :width]).permute(0, 3, 1, 2)
