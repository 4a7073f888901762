"""StyleGAN2's demodulation (its equation 3): the factors (B, outputs) that bring a modulated layer to unit variance."""

from typing import Any

import torch
from torch import Tensor

_EPSILON = 1e-8


def demodulation(weight: Tensor, modulation: Tensor, transposed: bool) -> Tensor:
    """The factors for a convolution, or a transposed one, whose input is multiplied by `modulation` (B, inputs)."""
    energy = _SquaredNorms.apply(weight)
    # A product and a sum rather than a matmul, which mixed precision would round.
    variance = (modulation.square()[:, None] * (energy.T if transposed else energy)).sum(2)
    return (variance + _EPSILON).rsqrt()


class _SquaredNorms(torch.autograd.Function):
    """Of each 3 × 3 filter. Autograd's own gradient would take three passes over the weights instead of one."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor) -> Tensor:
        ctx.save_for_backward(weight)
        return (weight * weight).sum((2, 3))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * grad.contiguous())[:, :, None, None]
