"""Calls the native CPU kernels for layers with few channels. Nothing here has a derivative.

Images and weights are float32, and are made channels-last if they are not. Factors are (B, channels).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gpa import kernels
from gpa.devices import cpu_has

TUNED = kernels.AVAILABLE and cpu_has("avx2")
"""Whether the kernels are known to beat torch's on this CPU."""


class Geometry(NamedTuple):
    """How a convolution or a filter moves over its input."""

    stride: int = 1
    padding: int = 0
    transposed: bool = False

    def transpose(self) -> "Geometry":
        """The geometry of the input's gradient."""
        return Geometry(self.stride, self.padding, not self.transposed)

    def out_size(self, x: Tensor, kernel: int) -> tuple[int, int]:
        """The height and width of the output for the images `x`."""
        (height, width), stride, reach = x.shape[2:], self.stride, kernel - 2 * self.padding
        if self.transposed:
            return (height - 1) * stride + reach, (width - 1) * stride + reach
        return (height - reach) // stride + 1, (width - reach) // stride + 1


class Activation(NamedTuple):
    """What a kernel does to its sums last: leaky_relu(factors · sums + bias_gain · bias, slope)."""

    factors: Tensor | None = None
    bias: Tensor | None = None
    bias_gain: float = 1.0
    slope: float = 1.0


IDENTITY = Activation()


def accepts(x: Tensor) -> bool:
    """Whether `x` holds real float32 images on a CPU, and nothing is tracing, watching or rounding the operators."""
    if torch.compiler.is_compiling() or not (TUNED and type(x) is Tensor and x.is_cpu and x.dtype == torch.float32):
        return False
    watched = torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() > 0
    return not watched and not torch.is_autocast_enabled("cpu") and x.ndim == 4 and x.numel() > 0


def convolve(
    x: Tensor,
    weight: Tensor,
    geometry: Geometry,
    scale: float,
    modulation: Tensor | None = None,
    activation: Activation = IDENTITY,
    size: tuple[int, ...] | None = None,
) -> Tensor:
    """Convolves modulation · x with scale · weight. A transposed stride leaves the output's `size` open."""
    kernel, outputs = weight.shape[2], weight.shape[geometry.transposed]
    out = _empty(x.shape[0], outputs, *(size or geometry.out_size(x, kernel)))
    factors, bias, *constants = activation
    tensors = _channels_last(x), _channels_last(weight), modulation, factors, bias, out
    kernels.call("gpa_convolve", (*x.shape, *out.shape[1:], kernel, *geometry), tensors, scale, *constants)
    return out


def binomial_filter(x: Tensor, geometry: Geometry, gain: float, activation: Activation = IDENTITY) -> Tensor:
    """Filters each channel with [1, 3, 3, 1] along both axes. The 16 taps sum to `gain`."""
    out = _empty(*x.shape[:2], *geometry.out_size(x, 4))
    factors, bias, *constants = activation
    tensors = _channels_last(x), factors, bias, out
    kernels.call("gpa_filter", (*x.shape, *out.shape[1:], 4, *geometry), tensors, gain / 64, *constants)
    return out


def activation_gradient(
    d_y: Tensor, y: Tensor | None, factors: Tensor | None, slope: float, in_place: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """For y = leaky_relu(factors · x + bias): x's gradient, each image's gradient for the bias, and Σ d_y · y.

    The last two are (B, channels). A layer with neither factors nor a slope needs no `y`.
    """
    batch, channels, height, width = d_y.shape
    apart = d_y.stride(3)  # more than the channels in the gradient of one part of a concatenation
    if y is None or d_y.stride() != (height * width * apart, 1, width * apart, apart):
        d_y, apart = _channels_last(d_y), channels
    d_x = None if y is None else d_y if in_place else _empty(*d_y.shape)
    sums = d_y.new_empty(2, batch, channels)
    counts = batch, apart, height, width, channels, height, width, 1, *Geometry()
    tensors = d_y, None if y is None else _channels_last(y), factors, d_x, sums
    kernels.call("gpa_activation_gradient", counts, tensors, 1.0, 1.0, slope)
    return d_y if d_x is None else d_x, *sums.unbind()  # type: ignore[return-value]


def weight_gradient(
    x: Tensor, d_out: Tensor, kernel: int, geometry: Geometry, scale: float, modulation: Tensor | None
) -> Tensor:
    """The gradient for the weight of `convolve`, from that of its sums."""
    x, d_out = _channels_last(x), _channels_last(d_out)
    operands = (x, modulation), (d_out, None)
    windows, pixels = operands[::-1] if geometry.transposed else operands
    result = _empty(pixels[0].shape[1], windows[0].shape[1], kernel, kernel)
    counts = *windows[0].shape, *pixels[0].shape[1:], kernel, *geometry
    kernels.call("gpa_narrow_weight_gradient", counts, (*windows, *pixels, result), scale, 1.0, 1.0)
    return result


def _channels_last(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=torch.channels_last)


def _empty(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float32, device="cpu", memory_format=torch.channels_last)
