"""A whole StyleGAN2 convolution layer as one operator: modulation, convolution, demodulation, bias and activation.

On a CPU, a layer with few channels runs in the native kernels, in float32 even under autocast, which would only slow
it. `plain_layer` is their twin, for all else. Its gradients are written out, in fewer operators than autograd's.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from gpa import kernels
from gpa.attention.tensors import channels_last, is_autocasting, widen, without_autocast
from gpa.devices import cpu_has
from gpa.models.ops import native
from gpa.models.ops.constants import filled, per_pixel
from gpa.models.ops.native import Geometry, LayerConstants
from gpa.models.ops.resampling import blur

_MOST_FILTERS = 128 * 64  # inputs × outputs; wider layers are left to oneDNN
# On x86 CPUs our kernel makes their weight gradient: oneDNN's is up to six times slower than its forward pass.
# In bfloat16, AMX is several times faster than the vector instruction that the kernel uses.
_KERNEL_HAS_BFLOAT16 = cpu_has("avx512_bf16") and not cpu_has("amx_tile")
_KERNEL_DTYPES = (torch.float32, torch.bfloat16) if _KERNEL_HAS_BFLOAT16 else (torch.float32,)


def fused_layer(
    x: Tensor, weight: Tensor, bias: Tensor | None, modulation: Tensor | None, constants: LayerConstants
) -> Tensor:
    """leaky_relu(demodulation · convolution(modulation · x) + bias), for `modulation` (B, inputs)."""
    if native.TUNED and x.is_cpu and is_autocasting(x) and _is_narrow(weight):
        x, modulation = widen(x), None if modulation is None else widen(modulation)
    is_native = native.accepts(x) and _suits_kernels(x, weight, modulation, constants)
    if not is_native and is_autocasting(x) and x.dtype != torch.float64:
        x = x.to(torch.get_autocast_dtype(x.device.type))
    if torch.compiler.is_compiling():
        return plain_layer(x, weight, bias, modulation, constants)
    return _Layer.apply(x, weight, bias, modulation, constants, is_native)


def plain_layer(
    x: Tensor, weight: Tensor, bias: Any, modulation: Any, constants: LayerConstants, kept: list | None = None
) -> Tensor:
    """`fused_layer` in torch's operators and in the dtype of `x`. It adds what its gradients need to `kept`."""
    geometry, scale, gain, slope, demodulate = constants
    kept = [] if kept is None else kept
    weight = weight if scale == 1 else weight * scale
    bias = None if bias is None else (bias if gain == 1 else bias * gain).to(x.dtype)
    on_inputs = None if modulation is None else per_pixel(modulation.to(x.dtype))
    x = x if on_inputs is None else x * on_inputs
    filters = weight.to(x.dtype)
    kept += x, filters, on_inputs
    if geometry.transposed:
        x = blur(F.conv_transpose2d(x, filters, stride=geometry.stride), 1, gain=4.0)
    else:
        x = F.conv2d(x, filters, None if demodulate else bias, geometry.stride, geometry.padding)
    if demodulate:  # StyleGAN2's equation 3, which brings the layer to a variance of gain²
        squares, energy = modulation.to(weight.dtype).square(), (weight * weight).sum((2, 3))
        energy = energy if geometry.transposed else energy.T
        epsilon = filled(1, 1e-8, weight.dtype, x.device)
        with without_autocast(x):
            factors = torch.addmm(epsilon, squares, energy, beta=gain**-2, alpha=gain**-2).rsqrt()
        on_outputs = per_pixel(factors.to(x.dtype))
        kept += x, on_outputs, factors, squares, energy, weight
        x = x * on_outputs if bias is None else torch.addcmul(per_pixel(bias), x, on_outputs)
    elif geometry.transposed and bias is not None:
        x = x + per_pixel(bias)
    return x if slope == 1 else F.leaky_relu_(x, slope)


def _plain_backward(inputs: list[Any], wanted: list[bool], kept: list, d_out: Tensor, constants: LayerConstants) -> Any:
    """The wanted gradients of `plain_layer`'s four tensors, from its output and what it kept."""
    x, weight, _, modulation = inputs
    geometry, scale, gain, slope, demodulate = constants
    out, modulated, filters, on_inputs, *demodulation = kept
    d_out = d_out if slope == 1 else torch.ops.aten.leaky_relu_backward(d_out, out, slope, True)
    d_bias = _scaled(d_out.sum((0, 2, 3)), gain, weight.dtype) if wanted[2] else None
    if demodulate:
        convolved, on_outputs, factors, squares, energy, weight = demodulation
        d_variance = (d_out * convolved).sum((2, 3)) * factors.pow(3)  # but for a factor of −1 / (2·gain²)
        d_out = d_out * on_outputs
    d_x, d_weight = _convolution_backward(d_out, modulated, filters, geometry, wanted[0] or wanted[3], wanted[1])
    d_modulation: Any = (d_x * x).sum((2, 3)) if wanted[3] else None
    if demodulate and wanted[3]:
        d_modulation = torch.addcmul(d_modulation, modulation, d_variance @ energy.T, value=-(gain**-2))
    if demodulate and wanted[1]:
        d_energy = squares.T @ d_variance if geometry.transposed else d_variance.T @ squares
        d_weight = torch.addcmul(d_weight, weight, per_pixel(d_energy), value=-(gain**-2))
    d_x = d_x * on_inputs if wanted[0] and on_inputs is not None else d_x
    return d_x, _scaled(d_weight, scale, weight.dtype) if wanted[1] else None, d_bias, d_modulation


def _convolution_backward(
    d_out: Tensor, x: Tensor, filters: Tensor, geometry: Geometry, of_x: bool, of_filters: bool
) -> tuple[Any, Any]:
    (stride, padding, transposed), d_x, d_filters = geometry, None, None
    if transposed:
        d_out = blur(d_out, 2, gain=4.0)  # the transpose of the blur with a padding of 1
    ours = of_filters and native.TUNED and type(x) is Tensor and x.is_cpu and x.dtype in _KERNEL_DTYPES
    if any(wanted := (of_x, of_filters and not ours, False)):
        settings = [stride] * 2, [padding] * 2, [1, 1], transposed, [0, 0], 1
        d_x, d_filters, _ = torch.ops.aten.convolution_backward(d_out, x, filters, None, *settings, wanted)
    if ours:
        windows, factors = (d_out, x) if transposed else (x, d_out)
        d_filters = _weight_gradient(windows, factors, filters.shape[2], stride, padding)
    return d_x, d_filters


def _weight_gradient(x: Tensor, d_out: Tensor, kernel: int, stride: int, padding: int) -> Tensor:
    x, d_out = channels_last(x), channels_last(d_out)
    inputs, outputs, pixels = x.shape[1], d_out.shape[1], d_out[:, 0].numel()
    tasks = kernel * max(1, outputs * kernel * inputs // 100_000)  # about as many as the kernel makes of each split
    splits = max(1, min(8 * torch.get_num_threads() // tasks, pixels // 256))
    parts = x.new_empty(splits, outputs, kernel, kernel, inputs, dtype=torch.float32)
    counts = *x.shape, *d_out.shape[1:], kernel, stride, padding, splits, x.dtype == torch.bfloat16
    kernels.call("gpa_weight_gradient", counts, (x, d_out, parts))
    return (parts.sum(0) if splits > 1 else parts[0]).permute(0, 3, 1, 2)


def _scaled(x: Tensor, factor: float, dtype: torch.dtype) -> Tensor:
    """The product in a wider `dtype`. A tensor as the factor widens it in the same operator."""
    return x.to(dtype) if factor == 1 else x * filled(1, factor, dtype, x.device)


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


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        x, weight, bias, modulation, constants, is_native = arguments
        inputs, ctx.constants = (x, weight, bias, modulation), constants
        kept: list[Tensor] = []
        out = native.layer_forward(*inputs, constants) if is_native else plain_layer(*inputs, constants, kept)
        ctx.save_for_backward(*inputs, out if constants.slope != 1 or constants.demodulate else None, *kept)
        return out

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight, bias, modulation, out, *kept), constants = ctx.saved_tensors, ctx.constants
        inputs, (stride, padding, transposed) = [x, weight, bias, modulation], constants.geometry
        wanted = [*(gradient_is_wanted(ctx, index) for index in range(3)), ctx.needs_input_grad[3]]
        if kept and not torch.is_grad_enabled():
            return *_plain_backward(inputs, wanted, [out, *kept], d_out, constants), None, None
        if native.accepts(d_out) and not torch.is_grad_enabled():
            return *native.layer_backward(inputs, wanted, out, d_out, constants), None, None
        if any(wanted[1:]) or modulation is not None or transposed:
            return *_by_autograd(inputs, wanted, d_out, constants), None, None
        # R1's pass, which will be differentiated again. Torch's own would then convolve with image-sized kernels.
        if out is not None:
            d_out = torch.ops.aten.leaky_relu_backward(d_out, out.detach(), constants.slope, True)
        spare = [(side + 2 * padding - weight.shape[2]) % stride for side in x.shape[2:]]
        d_x = F.conv_transpose2d(d_out, (weight * constants.scale).to(x.dtype), None, stride, padding, spare)
        return d_x, None, None, None, None, None


def _by_autograd(inputs: list[Any], wanted: list[bool], d_out: Tensor, constants: LayerConstants) -> list[Any]:
    """The wanted gradients of a layer's four tensors, from running it again, so that they have derivatives too."""
    with torch.enable_grad():
        # Views, since one input may be computed from another, and that path is not this layer's to follow.
        x, weight, bias, modulation = inputs = [y if y is None else y.view_as(y) for y in inputs]
        out = plain_layer(x, weight, bias, modulation, constants)
    chosen = [y for y, want in zip(inputs, wanted, strict=True) if want]
    found = iter(torch.autograd.grad(out, chosen, d_out, create_graph=torch.is_grad_enabled()))
    return [next(found) if want else None for want in wanted]


def gradient_is_wanted(ctx: Any, index: int) -> bool:
    """Whether this backward pass uses the gradient of an autograd function's input. All before it are tensors.

    `needs_input_grad` does not know of `backward(inputs=...)`. The engine does.
    """
    try:
        return ctx.needs_input_grad[index] and torch._C._will_engine_execute_node(ctx.next_functions[index][0])
    except RuntimeError:  # it does not answer for a leaf whose gradient `autograd.grad` returns
        return True
