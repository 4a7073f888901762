"""StyleGAN2's layers (Karras et al., arXiv 1912.04958).

Weights are stored at unit variance and scaled when used: the equalised learning rate. Leaky ReLU commutes with a
positive factor, so its gain of √2 joins that scale and costs no pass over the activations.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.models.convolution import conv2d, conv_transpose2d
from gpa.models.resampling import blur

SLOPE = 0.2
ACTIVATION_GAIN = math.sqrt(2)


class Linear(nn.Module):
    def __init__(self, inputs: int, outputs: int, activate: bool = False, bias: float = 0.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs))
        self.bias = nn.Parameter(torch.full((outputs,), bias))
        self.activate = activate

    def forward(self, x: Tensor) -> Tensor:
        x = F.linear(x / math.sqrt(self.weight.shape[1]), self.weight, self.bias)
        return F.leaky_relu(x, SLOPE) * ACTIVATION_GAIN if self.activate else x


class Conv(nn.Module):
    """A convolution that keeps the size, or with `down` filters and halves it."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        kernel: int,
        activate: bool = False,
        down: bool = False,
        bias: bool = True,
        gain: float = 1.0,
    ) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs, kernel, kernel))
        self.bias = nn.Parameter(torch.zeros(outputs)) if bias else None
        self.activate, self.down, self.padding = activate, down, kernel // 2
        self.gain = gain * (ACTIVATION_GAIN if activate else 1.0)
        self.scale = self.gain / math.sqrt(inputs * kernel**2)

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = self.weight * self.scale, None if self.bias is None else self.bias * self.gain
        if self.down:
            x = conv2d(blur(x, self.padding + 1), weight, bias, stride=2)
        else:
            x = conv2d(x, weight, bias, padding=self.padding)
        return F.leaky_relu_(x, SLOPE) if self.activate else x


class StyledConv(nn.Module):
    """A modulated and demodulated 3 × 3 convolution with its activation; `up` doubles the size.

    Scaling the input and output channels equals StyleGAN2's per-sample weights (its equations 1 and 3), and lets the
    batch share one ordinary convolution.
    """

    def __init__(self, inputs: int, outputs: int, style: int, up: bool = False) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(*((inputs, outputs) if up else (outputs, inputs)), 3, 3))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.affine = Linear(style, inputs, bias=1.0)
        self.up, self.scale = up, 1 / math.sqrt(inputs * 9)

    def forward(self, x: Tensor, style: Tensor) -> Tensor:
        modulation = self.affine(style).to(self.weight.dtype) * self.scale  # (B, inputs)
        energy = _SquaredNorms.apply(self.weight)
        # A product and a sum rather than a matmul, which mixed precision would round.
        variance = (modulation.square()[:, None] * (energy.T if self.up else energy)).sum(2)  # (B, outputs)
        demodulation = (variance + 1e-8).rsqrt() * ACTIVATION_GAIN
        x = x * _per_channel(modulation, x)
        if self.up:
            x = blur(conv_transpose2d(x, self.weight, stride=2), 1, gain=4.0)
        else:
            x = conv2d(x, self.weight, padding=1)
        x = torch.addcmul(_per_channel(self.bias * ACTIVATION_GAIN, x), x, _per_channel(demodulation, x))
        return F.leaky_relu_(x, SLOPE)


class ToRGB(nn.Module):
    """A modulated 1 × 1 convolution to three channels, without demodulation."""

    def __init__(self, inputs: int, style: int, gain: float) -> None:
        super().__init__()
        self.affine = Linear(style, inputs, bias=1.0)
        self.conv = Conv(inputs, 3, 1, gain=gain)

    def forward(self, x: Tensor, style: Tensor) -> Tensor:
        return self.conv(x * _per_channel(self.affine(style), x))


class _SquaredNorms(torch.autograd.Function):
    """Of each 3 × 3 filter. Autograd's own gradient would take three passes over the weights instead of one."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor) -> Tensor:
        ctx.save_for_backward(weight)
        return (weight * weight).sum((2, 3))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * grad.contiguous())[:, :, None, None]


def _per_channel(factors: Tensor, x: Tensor) -> Tensor:
    return factors.to(x.dtype)[..., None, None]
