"""A whole StyleGAN2 convolution layer as one operator: modulation, convolution, demodulation, bias and activation.

On a CPU, a float32 layer with few channels runs in the native kernels. `plain_layer` is their twin, for all else.
"""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from gpa.models import native
from gpa.models.convolution import conv2d, conv_transpose2d, gradient_is_wanted
from gpa.models.demodulation import Demodulation, demodulation
from gpa.models.native import Activation, Geometry
from gpa.models.resampling import blur

_MOST_FILTERS = 128 * 64  # inputs × outputs; wider layers are left to oneDNN
_UP_BLUR, _UP_GAIN = Geometry(padding=1), 4.0


class Recipe(NamedTuple):
    """A layer's constants. A transposed layer has a stride of 2 and no padding, and is blurred before its bias."""

    geometry: Geometry
    scale: float  # on the weight
    gain: float  # on the bias, and on the demodulation
    slope: float  # of the leaky ReLU; 1 for none
    demodulate: bool = False


def fused_layer(x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, recipe: Recipe) -> Tensor:
    """leaky_relu(demodulation · convolution(modulation · x) + bias), for `modulation` (B, inputs)."""
    if native.accepts(x) and _suits_kernels(x, weight, modulation, recipe.geometry):
        modulation = None if modulation is None else modulation.contiguous()
        return _NativeLayer.apply(x, weight.view_as(weight), bias, modulation, recipe)
    return plain_layer(x, weight, bias, modulation, recipe)


def plain_layer(x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, recipe: Recipe) -> Tensor:
    """`fused_layer` in torch's operators."""
    (stride, padding, transposed), factors = recipe.geometry, None
    bias = None if bias is None else bias * recipe.gain
    if recipe.demodulate and modulation is not None:
        modulation = modulation.to(weight.dtype) * recipe.scale  # which saves a pass over the weight
        factors = demodulation(weight, modulation, transposed) * recipe.gain
    else:
        weight = weight * recipe.scale
    if modulation is not None:
        x = x * _per_channel(modulation, x)
    if transposed:
        x = blur(conv_transpose2d(x, weight, stride), _UP_BLUR.padding, _UP_GAIN)
    elif factors is None:
        x, bias = conv2d(x, weight, bias, stride, padding), None
    else:
        x = conv2d(x, weight, None, stride, padding)
    if factors is not None:
        factors = _per_channel(factors, x)
        x = x * factors if bias is None else torch.addcmul(_per_channel(bias, x), x, factors)
    elif bias is not None:
        x = x + _per_channel(bias, x)
    return x if recipe.slope == 1 else F.leaky_relu_(x, recipe.slope)


def _suits_kernels(x: Tensor, weight: Tensor, modulation: Tensor | None, geometry: Geometry) -> bool:
    """Whether the layer is narrow and its tensors agree. Where they do not, torch broadcasts or reports it."""
    rows, columns, kernel, _ = weight.shape
    narrow = rows * columns <= _MOST_FILTERS and kernel <= 3 and weight.dtype == x.dtype and weight.is_cpu
    agree = x.shape[1] == (rows if geometry.transposed else columns) and min(geometry.out_size(x, kernel)) > 0
    return narrow and agree and (modulation is None or (modulation.shape, modulation.dtype) == (x.shape[:2], x.dtype))


class _NativeLayer(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, recipe: Recipe
    ) -> Tensor:
        geometry, scale, gain, slope, demodulate = ctx.recipe = recipe
        ctx.demodulation = factors = None
        if demodulate and modulation is not None:
            ctx.demodulation = Demodulation(weight, modulation, geometry.transposed, scale, gain)
            factors = ctx.demodulation.factors
        activation = Activation(factors, bias, gain, slope)
        if geometry.transposed:
            out = native.convolve(x, weight, geometry, scale, modulation)
            out = native.binomial_filter(out, _UP_BLUR, _UP_GAIN, activation)
        else:
            out = native.convolve(x, weight, geometry, scale, modulation, activation)
        ctx.save_for_backward(x, weight, bias, modulation, None if slope == 1 and factors is None else out)
        return out

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, out = ctx.saved_tensors
        x, weight, bias, modulation = inputs
        geometry, scale, gain, slope, _ = ctx.recipe
        wanted = list(ctx.needs_input_grad[:4])
        wanted[1] = gradient_is_wanted(ctx, 1)
        if torch.is_grad_enabled() or not native.accepts(d_out):
            if wanted[1] or modulation is not None or geometry.transposed or not native.accepts(d_out):
                return *_plain_gradients(inputs, wanted, d_out, ctx.recipe), None
            # R1's pass, which will be differentiated again.
            d_out = d_out if out is None else torch.ops.aten.leaky_relu_backward(d_out, out.detach(), slope, True)
            d_x = _InputGradient.apply(d_out, weight, geometry, scale, x.shape[2:])
            return d_x, None, d_out.sum((0, 2, 3)) * gain if wanted[2] else None, None, None

        d_x = d_weight = d_bias = d_modulation = None
        if out is not None or wanted[2]:
            factors = ctx.demodulation.factors if ctx.demodulation else None
            d_out, d_biases, products = native.activation_gradient(d_out, out, factors, slope)
            d_bias = d_biases.sum(0).mul_(gain) if wanted[2] else None
        if geometry.transposed:
            d_out = native.binomial_filter(d_out, _UP_BLUR.transpose(), _UP_GAIN)
        if wanted[1]:
            d_weight = native.weight_gradient(x, d_out, weight.shape[2], geometry, scale, modulation)
        if wanted[0] or wanted[3]:
            d_x = native.convolve(d_out, weight, geometry.transpose(), scale, size=x.shape[2:])
            if modulation is not None:
                d_x, _, d_modulation = native.activation_gradient(d_x, x, modulation, 1.0, in_place=True)
        if ctx.demodulation:
            # Leaky ReLU commutes with a factor, so Σ d_out · out is the same before it. Then the bias's part goes.
            d_log = products if bias is None else products.addcmul_(d_biases, bias, value=-gain)
            ctx.demodulation.add_gradients(d_log, weight, d_weight, modulation, d_modulation)
        return d_x, d_weight, d_bias, d_modulation, None


class _InputGradient(torch.autograd.Function):
    """A convolution's gradient for its input of `size`, as a function of the incoming gradient and the weight."""

    @staticmethod
    def forward(ctx: Any, d_out: Tensor, weight: Tensor, geometry: Geometry, scale: float, size: torch.Size) -> Tensor:
        ctx.save_for_backward(d_out, weight)
        ctx.recipe = Recipe(geometry, scale, 1.0, 1.0)
        return native.convolve(d_out, weight, geometry.transpose(), scale, size=size)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (d_out, weight), (geometry, scale, *_) = ctx.saved_tensors, ctx.recipe
        if torch.is_grad_enabled() or not native.accepts(grad):
            d_weight = scale * torch.nn.grad.conv2d_weight(grad, weight.shape, d_out, geometry.stride, geometry.padding)
        else:
            d_weight = native.weight_gradient(grad, d_out, weight.shape[2], geometry, scale, None)
        return fused_layer(grad, weight, None, None, ctx.recipe), d_weight, None, None, None


def _plain_gradients(inputs: list[Any], wanted: list[bool], d_out: Tensor, recipe: Recipe) -> list[Tensor | None]:
    """The wanted gradients of a layer's four tensors, from running its twin, so that they have derivatives too."""
    with torch.enable_grad():
        # Views, since one input may be computed from another, and that path is not this layer's to follow.
        x, weight, bias, modulation = inputs = [y if y is None else y.view_as(y) for y in inputs]
        out = plain_layer(x, weight, bias, modulation, recipe)
    chosen = [y for y, want in zip(inputs, wanted, strict=True) if want]
    found = iter(torch.autograd.grad(out, chosen, d_out, create_graph=torch.is_grad_enabled()))
    return [next(found) if want else None for want in wanted]


def _per_channel(factors: Tensor, x: Tensor) -> Tensor:
    return factors.to(x.dtype)[..., None, None]
