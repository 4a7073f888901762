"""Calls the native CPU kernels for layers with few channels. Nothing here has a derivative.

All tensors are float32. Images and weights are made channels-last if they are not; modulations are (B, inputs).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpa import kernels
from gpa.attention.tensors import channels_last
from gpa.devices import cpu_has

TUNED = kernels.AVAILABLE and cpu_has("avx2")
"""Whether the kernels are known to beat torch's on this CPU."""


class Geometry(NamedTuple):
    """How a convolution or a filter moves over its input."""

    stride: int = 1
    padding: int = 0
    transposed: bool = False

    def out_size(self, x: Tensor, kernel: int) -> tuple[int, int]:
        """The height and width of the output for the images `x`."""
        (height, width), stride, reach = x.shape[2:], self.stride, kernel - 2 * self.padding
        if self.transposed:
            return (height - 1) * stride + reach, (width - 1) * stride + reach
        return (height - reach) // stride + 1, (width - reach) // stride + 1


class LayerConstants(NamedTuple):
    """A layer's constants. A transposed layer has a stride of 2 and no padding, and is blurred before its bias."""

    geometry: Geometry
    scale: float  # on the weight
    gain: float = 1.0  # on the bias, and on the demodulation
    slope: float = 1.0  # of the leaky ReLU; 1 for none
    demodulate: bool = False  # needs a modulation


def accepts(x: Tensor) -> bool:
    """Whether `x` holds real float32 images on a CPU, and nothing is tracing or watching the operators."""
    if torch.compiler.is_compiling() or not (TUNED and type(x) is Tensor and x.is_cpu and x.dtype == torch.float32):
        return False
    watched = torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() > 0
    return not watched and x.ndim == 4 and x.numel() > 0


def layer_forward(
    x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, constants: LayerConstants
) -> Tensor:
    """The output of `plain_layer`."""
    (height, width), transposed = constants.geometry.out_size(x, weight.shape[2]), constants.geometry.transposed
    out = _empty(len(x), weight.shape[transposed], height - transposed, width - transposed)  # the blur takes a pixel
    _call("gpa_layer_forward", out, weight.shape[2], constants, *_prepared(x, weight, bias, modulation), out)
    return out


def layer_backward(
    inputs: Sequence[Any], wanted: Sequence[bool], out: Tensor | None, d_out: Tensor, constants: LayerConstants
) -> list[Any]:
    """The wanted gradients of `layer_forward`'s four tensors, and None for the others.

    A layer with neither an activation nor demodulation needs no `out`.
    """
    inputs = _prepared(*inputs)
    _, channels, height, width = d_out.shape
    apart = d_out.stride(3)  # more than the channels in the gradient of one part of a concatenation
    if d_out.stride() != (height * width * apart, 1, width * apart, apart):
        d_out, apart = channels_last(d_out), channels
    needed = wanted[0] or wanted[3], *wanted[1:]  # the modulation's gradient is made of the input's
    gradients = [torch.empty_like(y) if need else None for y, need in zip(inputs, needed, strict=True)]
    tensors = *inputs, out if out is None else channels_last(out), d_out, *gradients
    _call("gpa_layer_backward", d_out, inputs[1].shape[2], constants, *tensors, apart=apart)
    return gradients


def binomial_filter(x: Tensor, geometry: Geometry, gain: float) -> Tensor:
    """Filters each channel with [1, 3, 3, 1] along both axes. The 16 taps sum to `gain`."""
    out = _empty(*x.shape[:2], *geometry.out_size(x, 4))
    _call("gpa_binomial_filter", out, 4, LayerConstants(geometry, gain / 64), channels_last(x), out)
    return out


def _call(name: str, out: Tensor, kernel: int, constants: LayerConstants, *tensors: Any, apart: int = 0) -> None:
    """Run a kernel on `tensors`, of which the first is the layer's input. `out` has the shape of its output."""
    geometry, scale, gain, slope, demodulate = constants
    counts = *tensors[0].shape, *out.shape[1:], kernel, *geometry, demodulate, apart
    kernels.call(name, counts, tensors, scale, gain, slope)


def _prepared(x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None) -> tuple[Any, ...]:
    bias, modulation = (y if y is None else y.contiguous() for y in (bias, modulation))
    return channels_last(x), channels_last(weight), bias, modulation


def _empty(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float32, device="cpu", memory_format=torch.channels_last)
