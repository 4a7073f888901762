"""A whole StyleGAN2 convolution layer as one operator: modulation, convolution, demodulation, bias and activation.

On a CPU, a layer with few channels runs in the native kernels, in float32 even under autocast, which would only slow
it. `plain_layer` is their twin, for all else.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.grad import conv2d_weight

from gpa.attention.tensors import is_autocasting, widen
from gpa.models import native
from gpa.models.convolution import conv2d, conv_transpose2d, gradient_is_wanted
from gpa.models.demodulation import demodulation
from gpa.models.native import Recipe
from gpa.models.resampling import blur

_MOST_FILTERS = 128 * 64  # inputs × outputs; wider layers are left to oneDNN


def fused_layer(x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, recipe: Recipe) -> Tensor:
    """leaky_relu(demodulation · convolution(modulation · x) + bias), for `modulation` (B, inputs)."""
    if native.TUNED and x.is_cpu and is_autocasting(x) and _is_narrow(weight):
        x, modulation = widen(x), None if modulation is None else widen(modulation)
    if native.accepts(x) and _suits_kernels(x, weight, modulation, recipe):
        return _NativeLayer.apply(x, weight, bias, modulation, recipe)
    return plain_layer(x, weight, bias, modulation, recipe)


def plain_layer(x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, recipe: Recipe) -> Tensor:
    """`fused_layer` in torch's operators, for any device and precision, and with derivatives of any order."""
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
        x = blur(conv_transpose2d(x, weight, stride), 1, gain=4.0)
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


def _is_narrow(weight: Tensor) -> bool:
    return weight.shape[0] * weight.shape[1] <= _MOST_FILTERS and weight.shape[2] <= 3


def _suits_kernels(x: Tensor, weight: Tensor, modulation: Tensor | None, recipe: Recipe) -> bool:
    """Whether the layer is narrow and its tensors agree. Where they do not, torch broadcasts or reports it."""
    (rows, columns, kernel, _), geometry = weight.shape, recipe.geometry
    narrow = _is_narrow(weight) and weight.dtype == x.dtype and weight.is_cpu
    agree = x.shape[1] == (rows if geometry.transposed else columns) and min(geometry.out_size(x, kernel)) > 0
    if modulation is None:
        return narrow and agree and not recipe.demodulate
    return narrow and agree and modulation.shape == x.shape[:2] and modulation.dtype == x.dtype


class _NativeLayer(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, recipe: Recipe
    ) -> Tensor:
        out, ctx.recipe = native.layer_forward(x, weight, bias, modulation, recipe), recipe
        ctx.save_for_backward(x, weight, bias, modulation, out if recipe.slope != 1 or recipe.demodulate else None)
        return out

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        (*inputs, out), recipe = ctx.saved_tensors, ctx.recipe
        wanted = list(ctx.needs_input_grad[:4])
        wanted[1] = gradient_is_wanted(ctx, 1)
        if native.accepts(d_out) and not torch.is_grad_enabled():
            return *native.layer_backward(inputs, wanted, out, d_out, recipe), None
        x, weight, _, modulation = inputs
        if wanted[1] or modulation is not None or recipe.geometry.transposed or not native.accepts(d_out):
            return *_plain_gradients(inputs, wanted, d_out, recipe), None
        # R1's pass through the discriminator, which will be differentiated again.
        if out is not None:
            d_out = torch.ops.aten.leaky_relu_backward(d_out, out.detach(), recipe.slope, True)
        d_x = _InputGradient.apply(d_out, weight, x.detach(), Recipe(recipe.geometry, recipe.scale))
        return d_x, None, d_out.sum((0, 2, 3)) * recipe.gain if wanted[2] else None, None, None


class _InputGradient(torch.autograd.Function):
    """A bare convolution's gradient for an input shaped like `x`, as a function of `d_out` and the weight."""

    @staticmethod
    def forward(ctx: Any, d_out: Tensor, weight: Tensor, x: Tensor, recipe: Recipe) -> Tensor:
        ctx.save_for_backward(d_out, weight)
        ctx.recipe = recipe
        return native.layer_backward((x, weight, None, None), (True, False, False, False), None, d_out, recipe)[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (d_out, weight), recipe = ctx.saved_tensors, ctx.recipe
        inputs = grad, weight, None, None
        if native.accepts(grad) and not torch.is_grad_enabled():
            d_weight = native.layer_backward(inputs, (False, True, False, False), None, d_out, recipe)[1]
        else:
            d_weight = conv2d_weight(grad, weight.shape, d_out, *recipe.geometry[:2]) * recipe.scale
        return fused_layer(*inputs, recipe), d_weight, None, None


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
