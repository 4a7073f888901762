"""`conv2d` and its transpose, with two slow derivatives replaced.

Torch's second derivative, which R1 needs, runs convolutions with image-sized kernels. And on x86 CPUs oneDNN's weight
gradient is up to six times slower than its forward pass. Float32 layers with few channels do not come here on a CPU:
see models/ops/fused.py.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from gpa import kernels
from gpa.attention.tensors import channels_last, is_autocasting
from gpa.devices import cpu_has

# AMX is several times faster than the vector instruction that our kernel uses.
_OUR_DTYPES = (
    (torch.float32, torch.bfloat16) if cpu_has("avx512_bf16") and not cpu_has("amx_tile") else (torch.float32,)
)
_OURS = kernels.AVAILABLE and cpu_has("avx2")


def conv2d(x: Tensor, weight: Tensor, bias: Tensor | None = None, stride: int = 1, padding: int = 0) -> Tensor:
    if dtype := _learning_dtype(x, weight):
        return _Convolution.apply(x.to(dtype), weight, bias, stride, padding, False)
    return F.conv2d(x, weight, bias, stride, padding)


def conv_transpose2d(x: Tensor, weight: Tensor, stride: int) -> Tensor:
    if dtype := _learning_dtype(x, weight):
        return _Convolution.apply(x.to(dtype), weight, None, stride, 0, True)
    return F.conv_transpose2d(x, weight, stride=stride)


def gradient_is_wanted(ctx: Any, index: int) -> bool:
    """Whether this backward pass uses the gradient of an autograd function's input. All before it are tensors.

    `needs_input_grad` does not know of `backward(inputs=...)`. The engine does.
    """
    try:
        return ctx.needs_input_grad[index] and torch._C._will_engine_execute_node(ctx.next_functions[index][0])
    except RuntimeError:  # it does not answer for a leaf whose gradient `autograd.grad` returns
        return True


def _learning_dtype(x: Tensor, weight: Tensor) -> torch.dtype | None:
    """What the convolution computes in, if its weight is learning and no compiler is tracing it."""
    if torch.compiler.is_compiling() or not (torch.is_grad_enabled() and weight.requires_grad and x.ndim == 4):
        return None
    return torch.get_autocast_dtype(x.device.type) if is_autocasting(x) and x.dtype != torch.float64 else x.dtype


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, stride: int, padding: int, transposed: bool
    ) -> Tensor:
        rounded = weight.to(x.dtype)
        ctx.save_for_backward(x, weight, rounded)
        ctx.geometry = [stride] * 2, [padding] * 2, [1, 1], transposed, [0, 0], 1
        return torch.convolution(x, rounded, None if bias is None else bias.to(x.dtype), *ctx.geometry)

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, rounded = ctx.saved_tensors
        (stride, _), (padding, _), _, transposed, *_ = ctx.geometry
        again, learning = torch.is_grad_enabled(), gradient_is_wanted(ctx, 1)  # R1 differentiates this pass again
        suits = _OURS and type(x) is Tensor and x.is_cpu and x.dtype in _OUR_DTYPES and weight.dtype == torch.float32
        ours, weight = learning and suits and not again, weight.to(x.dtype) if again else rounded
        wanted = ctx.needs_input_grad[0] and not again, learning and not ours, False
        d_x = d_weight = None
        if any(wanted):
            d_x, d_weight, _ = torch.ops.aten.convolution_backward(d_out, x, weight, None, *ctx.geometry, wanted)
        if again and ctx.needs_input_grad[0]:  # as a forward convolution, whose own derivative is an ordinary one
            spare = [0 if transposed else (n + 2 * padding - weight.shape[2]) % stride for n in x.shape[2:]]
            d_x = torch.convolution(d_out, weight, None, [stride] * 2, [padding] * 2, [1, 1], not transposed, spare, 1)
        if ours:
            windows, factors = (d_out, x) if transposed else (x, d_out)
            d_weight = _weight_gradient(windows, factors, weight.shape[2], stride, padding)
        return d_x, d_weight, d_out.sum((0, 2, 3)) if ctx.needs_input_grad[2] else None, None, None, None


def _weight_gradient(x: Tensor, d_out: Tensor, kernel: int, stride: int, padding: int) -> Tensor:
    x, d_out = channels_last(x), channels_last(d_out)
    inputs, outputs, pixels = x.shape[1], d_out.shape[1], d_out[:, 0].numel()
    tasks = kernel * max(1, outputs * kernel * inputs // 100_000)  # about as many as the kernel makes of each split
    splits = max(1, min(8 * torch.get_num_threads() // tasks, pixels // 256))
    parts = x.new_empty(splits, outputs, kernel, kernel, inputs, dtype=torch.float32)
    counts = *x.shape, *d_out.shape[1:], kernel, stride, padding, splits, x.dtype == torch.bfloat16
    kernels.call("gpa_weight_gradient", counts, (x, d_out, parts))
    return (parts.sum(0) if splits > 1 else parts[0]).permute(0, 3, 1, 2)
