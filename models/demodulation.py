"""StyleGAN2's demodulation (its equation 3): the factors (B, outputs) that bring a modulated layer to unit variance."""

from typing import Any

import torch
from torch import Tensor

_EPSILON = 1e-8


def demodulation(weight: Tensor, modulation: Tensor, transposed: bool) -> Tensor:
    """The factors for `modulation` (B, inputs), for autograd to differentiate."""
    energy = _SquaredNorms.apply(weight)
    # A product and a sum rather than a matmul, which mixed precision would round.
    variance = (modulation.square()[:, None] * (energy.T if transposed else energy)).sum(2)
    return (variance + _EPSILON).rsqrt()


class Demodulation:
    """gain · demodulation(weight, scale · modulation) and its gradient in fewer operators, for use without autograd."""

    def __init__(self, weight: Tensor, modulation: Tensor, transposed: bool, scale: float, gain: float) -> None:
        energy = (weight * weight).sum((2, 3))
        self.energy = energy if transposed else energy.T  # (inputs, outputs)
        self.squares, self.transposed, self.ratio = modulation * modulation, transposed, (scale / gain) ** 2
        epsilon = energy.new_full((), _EPSILON / gain**2)
        self.variance = torch.addmm(epsilon, self.squares, self.energy, alpha=self.ratio)
        self.factors = self.variance.rsqrt()

    def add_gradients(
        self, d_log: Tensor, weight: Tensor, d_weight: Tensor | None, modulation: Tensor, d_modulation: Tensor | None
    ) -> None:
        """Adds to `d_weight` and `d_modulation` what follows from `d_log`, the gradient of the factors' logarithm."""
        shares = d_log / self.variance
        if d_modulation is not None:
            d_modulation.addcmul_(modulation, shares.mm(self.energy.T), value=-self.ratio)
        if d_weight is not None:
            per_filter = self.squares.T.mm(shares) if self.transposed else shares.T.mm(self.squares)
            d_weight.addcmul_(weight, per_filter.view(*per_filter.shape, 1, 1), value=-self.ratio)


class _SquaredNorms(torch.autograd.Function):
    """Of each 3 × 3 filter. Autograd's own gradient would take three passes over the weights instead of one."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor) -> Tensor:
        ctx.save_for_backward(weight)
        return (weight * weight).sum((2, 3))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * grad.contiguous())[:, :, None, None]
