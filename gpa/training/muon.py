"""Muon (Jordan et al., 2024): a convolution steps along its momentum, with the singular values made about equal."""

from typing import Any

import torch
from torch import Tensor

from gpa.attention.tensors import full_precision

_MOMENTUM = 0.92
_STEP = 0.4  # an update's root mean square, in learning rates: about that of Adam's
_DECAY = 0.02  # of the weights, in learning rates; without it they grow for as long as the run lasts
_FEWEST_CHANNELS = 8
# Odd polynomials that, one after the other, take values from 0.003 to 1 near 1 (Amsel et al., arXiv 2505.16932).
_POLYNOMIALS = (
    (8.2051, -22.9019, 16.4607),
    (4.0669, -2.8612, 0.5184),
    (3.9096, -2.8234, 0.5250),
    (3.2856, -2.4153, 0.4853),
)


class Muon(torch.optim.Adam):
    """Muon for the 3 × 3 convolutions and fused Adam for all else. Both keep their momentum as Adam's `exp_avg`."""

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        filters = [(x, x.grad) for x in group["params"] if x.grad is not None and _is_filter(x)]
        # As fused Adam does, follow the gradient scaler without waiting for the device.
        skip, scale = getattr(self, "found_inf", None), getattr(self, "grad_scale", None)
        for weight, gradient in filters:
            momentum, rate = self.state[weight]["exp_avg"], 1.0 if skip is None else 1 - skip
            gradient = gradient if scale is None else gradient / scale
            gradient = gradient if skip is None else torch.where(skip > 0, momentum, gradient)
            direction = gradient.lerp(momentum.lerp_(gradient, 1 - _MOMENTUM), _MOMENTUM).permute(0, 2, 3, 1)
            rows = direction.flatten(1)
            update = orthogonalise(rows, rate * group["lr"] * _STEP * max(rows.shape) ** 0.5)
            weight.mul_(1 - rate * group["lr"] * _DECAY).sub_(update.view(direction.shape).permute(0, 3, 1, 2))
            weight.grad = None
        super().step()
        for weight, gradient in filters:
            weight.grad = gradient


def orthogonalise(matrix: Tensor, factor: Tensor | float = 1.0) -> Tensor:
    """About factor · U·Vᵀ, for the matrix U·S·Vᵀ. The iteration runs on its far smaller Gram matrix."""
    with full_precision(matrix):
        matrix = matrix / (1.01 * matrix.norm() + 1e-20)
        gram = matrix @ matrix.T
        whole = identity = torch.eye(len(gram), device=gram.device)
        for a, b, c in _POLYNOMIALS:
            step = torch.addmm(a * identity + b * gram, gram, gram, alpha=c)
            gram, whole = step @ gram @ step, step @ whole
        return (whole * factor) @ matrix


def _is_filter(x: Tensor) -> bool:
    return x.ndim == 4 and x.shape[2:] == (3, 3) and min(x.shape[:2]) >= _FEWEST_CHANNELS
