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
from gpa.models.ops import native
from gpa.models.ops.convolution import conv2d, conv_transpose2d, gradient_is_wanted
from gpa.models.ops.native import LayerConstants
from gpa.models.ops.resampling import blur

_MOST_FILTERS = 128 * 64  # inputs × outputs; wider layers are left to oneDNN


def fused_layer(
    x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, constants: LayerConstants
) -> Tensor:
    """leaky_relu(demodulation · convolution(modulation · x) + bias), for `modulation` (B, inputs)."""
    if native.TUNED and x.is_cpu and is_autocasting(x) and _is_narrow(weight):
        x, modulation = widen(x), None if modulation is None else widen(modulation)
    if native.accepts(x) and _suits_kernels(x, weight, modulation, constants):
        return _NativeLayer.apply(x, weight, bias, modulation, constants)
    return plain_layer(x, weight, bias, modulation, constants)


def plain_layer(
    x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, constants: LayerConstants
) -> Tensor:
    """`fused_layer` in torch's operators, for any device and precision, and with derivatives of any order."""
    (stride, padding, transposed), factors = constants.geometry, None
    bias = None if bias is None else bias * constants.gain
    if constants.demodulate and modulation is not None:
        modulation = modulation.to(weight.dtype) * constants.scale  # which saves a pass over the weight
        factors = _demodulation(weight, modulation, transposed) * constants.gain
    else:
        weight = weight * constants.scale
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
    return x if constants.slope == 1 else F.leaky_relu_(x, constants.slope)


def _demodulation(weight: Tensor, modulation: Tensor, transposed: bool) -> Tensor:
    """StyleGAN2's equation 3: the factors (B, outputs) that bring a modulated layer to unit variance."""
    energy = _SquaredNorms.apply(weight)
    # A product and a sum rather than a matmul, which mixed precision would round.
    variance = (modulation.square()[:, None] * (energy.T if transposed else energy)).sum(2)
    return (variance + 1e-8).rsqrt()


class _SquaredNorms(torch.autograd.Function):
    """Of each 3 × 3 filter. Autograd's own gradient would take three passes over the weights instead of one."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor) -> Tensor:
        ctx.save_for_backward(weight)
        return (weight * weight).sum((2, 3))

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return ctx.saved_tensors[0] * (2 * grad.contiguous())[:, :, None, None]


def _is_narrow(weight: Tensor) -> bool:
    return weight.shape[0] * weight.shape[1] <= _MOST_FILTERS and weight.shape[2] <= 3


def _suits_kernels(x: Tensor, weight: Tensor, modulation: Tensor | None, constants: LayerConstants) -> bool:
    """Whether the layer is narrow and its tensors agree. Where they do not, torch broadcasts or reports it."""
    (rows, columns, kernel, _), geometry = weight.shape, constants.geometry
    narrow = _is_narrow(weight) and weight.dtype == x.dtype and weight.is_cpu
    agree = x.shape[1] == (rows if geometry.transposed else columns) and min(geometry.out_size(x, kernel)) > 0
    if modulation is None:
        return narrow and agree and not constants.demodulate
    return narrow and agree and modulation.shape == x.shape[:2] and modulation.dtype == x.dtype


class _NativeLayer(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, constants: LayerConstants
    ) -> Tensor:
        out, ctx.constants = native.layer_forward(x, weight, bias, modulation, constants), constants
        ctx.save_for_backward(
            x, weight, bias, modulation, out if constants.slope != 1 or constants.demodulate else None
        )
        return out

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        (*inputs, out), constants = ctx.saved_tensors, ctx.constants
        wanted = list(ctx.needs_input_grad[:4])
        wanted[1] = gradient_is_wanted(ctx, 1)
        if native.accepts(d_out) and not torch.is_grad_enabled():
            return *native.layer_backward(inputs, wanted, out, d_out, constants), None
        x, weight, _, modulation = inputs
        if wanted[1] or modulation is not None or constants.geometry.transposed or not native.accepts(d_out):
            return *_plain_gradients(inputs, wanted, d_out, constants), None
        # R1's pass through the discriminator, which will be differentiated again.
        if out is not None:
            d_out = torch.ops.aten.leaky_relu_backward(d_out, out.detach(), constants.slope, True)
        d_x = _InputGradient.apply(d_out, weight, x.detach(), LayerConstants(constants.geometry, constants.scale))
        return d_x, None, d_out.sum((0, 2, 3)) * constants.gain if wanted[2] else None, None, None


class _InputGradient(torch.autograd.Function):
    """A bare convolution's gradient for an input shaped like `x`, as a function of `d_out` and the weight."""

    @staticmethod
    def forward(ctx: Any, d_out: Tensor, weight: Tensor, x: Tensor, constants: LayerConstants) -> Tensor:
        ctx.save_for_backward(d_out, weight)
        ctx.constants = constants
        return native.layer_backward((x, weight, None, None), (True, False, False, False), None, d_out, constants)[0]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (d_out, weight), constants = ctx.saved_tensors, ctx.constants
        inputs = grad, weight, None, None
        if native.accepts(grad) and not torch.is_grad_enabled():
            d_weight = native.layer_backward(inputs, (False, True, False, False), None, d_out, constants)[1]
        else:
            d_weight = conv2d_weight(grad, weight.shape, d_out, *constants.geometry[:2]) * constants.scale
        return fused_layer(*inputs, constants), d_weight, None, None


def _plain_gradients(
    inputs: list[Any], wanted: list[bool], d_out: Tensor, constants: LayerConstants
) -> list[Tensor | None]:
    """The wanted gradients of a layer's four tensors, from running its twin, so that they have derivatives too."""
    with torch.enable_grad():
        # Views, since one input may be computed from another, and that path is not this layer's to follow.
        x, weight, bias, modulation = inputs = [y if y is None else y.view_as(y) for y in inputs]
        out = plain_layer(x, weight, bias, modulation, constants)
    chosen = [y for y, want in zip(inputs, wanted, strict=True) if want]
    found = iter(torch.autograd.grad(out, chosen, d_out, create_graph=torch.is_grad_enabled()))
    return [next(found) if want else None for want in wanted]


def _per_channel(factors: Tensor, x: Tensor) -> Tensor:
    return factors.to(x.dtype)[..., None, None]
