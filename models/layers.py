"""StyleGAN2's layers (Karras et al., arXiv 1912.04958).

Weights are stored at unit variance and scaled when used: the equalised learning rate. Leaky ReLU commutes with a
positive factor, so its gain of √2 joins that scale and costs no pass over the activations.
"""

import math
from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.models.ops import Geometry, LayerConstants, blur, fused_layer
from gpa.models.ops.constants import filled

SLOPE = 0.2
ACTIVATION_GAIN = math.sqrt(2)


class Linear(nn.Module):
    def __init__(self, inputs: int, outputs: int, activate: bool = False, bias: float = 0.0, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, inputs))
        self.bias = nn.Parameter(torch.full((outputs,), bias))
        self.activate, self.gain = activate, gain * (ACTIVATION_GAIN if activate else 1.0)

    def forward(self, x: Tensor) -> Tensor:
        x = F.linear(x / math.sqrt(self.weight.shape[1]), self.weight, self.bias)
        return self.gain * (F.leaky_relu(x, SLOPE) if self.activate else x)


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

    def forward(self, x: Tensor, modulation: Tensor | None = None) -> Tensor:
        """`modulation` (B, inputs) multiplies the input's channels."""
        geometry = Geometry(stride=2) if self.down else Geometry(padding=self.padding)
        constants = LayerConstants(geometry, self.scale, self.gain, SLOPE if self.activate else 1.0)
        x = blur(x, self.padding + 1) if self.down else x
        return fused_layer(x, self.weight, self.bias, modulation, constants)


class StyledConv(nn.Module):
    """A modulated and demodulated 3 × 3 convolution with its activation; `up` doubles the size.

    Scaling the input and output channels equals StyleGAN2's per-sample weights (its equations 1 and 3), and lets the
    batch share one ordinary convolution.
    """

    def __init__(self, inputs: int, outputs: int, style: int, up: bool = False) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(*((inputs, outputs) if up else (outputs, inputs)), 3, 3))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.up, self.scale = up, 1 / math.sqrt(inputs * 9)
        self.affine = Linear(style, inputs, bias=1.0, gain=self.scale)  # which saves a pass over the weight

    def forward(self, x: Tensor, modulation: Tensor) -> Tensor:
        """`modulation` (B, inputs) is what `affine` makes of the style: see `modulations`."""
        geometry = Geometry(stride=2, transposed=True) if self.up else Geometry(padding=1)
        constants = LayerConstants(geometry, 1.0, ACTIVATION_GAIN, SLOPE, demodulate=True)
        return fused_layer(x, self.weight, self.bias, modulation, constants)


class ToRGB(nn.Module):
    """A modulated 1 × 1 convolution to three channels, without demodulation."""

    def __init__(self, inputs: int, style: int, gain: float, outputs: int = 3) -> None:
        super().__init__()
        self.affine = Linear(style, inputs, bias=1.0)
        self.conv = Conv(inputs, outputs, 1, gain=gain)

    def forward(self, x: Tensor, modulation: Tensor) -> Tensor:
        return self.conv(x, modulation)


def modulations(blocks: Iterable[nn.Module], style: Tensor) -> list[list[Tensor]]:
    """For each block, its layers' affine maps of the `style` (B, C). They share that input, and so one product."""
    styled = StyledConv, ToRGB  # torch 2.9 cannot compile a union here
    affines = [[layer.affine for layer in block.modules() if isinstance(layer, styled)] for block in blocks]
    maps = [affine for own in affines for affine in own]
    weight, bias = torch.cat([x.weight for x in maps]), torch.cat([x.bias for x in maps])
    gain = torch.cat([filled(len(x.bias), x.gain, bias.dtype, bias.device) for x in maps])
    joined = gain * F.linear(style / math.sqrt(style.shape[1]), weight, bias)
    parts = iter(joined.split([len(x.bias) for x in maps], 1))
    return [[next(parts) for _ in own] for own in affines]
