"""`conv2d` and its transpose, with our own weight gradient on x86 CPUs.

There, oneDNN's weight gradient is up to six times slower than its forward pass, and would be half of a training step.
Everywhere else these are torch's functions. Float32 layers with few channels do not come here: see models/fused.py.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from gpa import kernels
from gpa.attention.tensors import channels_last
from gpa.devices import cpu_has

# AMX is several times faster than the vector instruction that our kernel uses.
_OUR_DTYPES = (
    (torch.float32, torch.bfloat16) if cpu_has("avx512_bf16") and not cpu_has("amx_tile") else (torch.float32,)
)
_OURS = kernels.AVAILABLE and cpu_has("avx2")


def conv2d(x: Tensor, weight: Tensor, bias: Tensor | None = None, stride: int = 1, padding: int = 0) -> Tensor:
    if dtype := _our_dtype(x, weight):
        return _Convolution.apply(x.to(dtype), weight, bias, stride, padding, False)
    return F.conv2d(x, weight, bias, stride, padding)


def conv_transpose2d(x: Tensor, weight: Tensor, stride: int) -> Tensor:
    if dtype := _our_dtype(x, weight):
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


def _our_dtype(x: Tensor, weight: Tensor) -> torch.dtype | None:
    """What the convolution computes in, if our kernel is to take its weight gradient."""
    if torch.compiler.is_compiling() or not (_OURS and type(x) is Tensor and x.is_cpu and x.ndim == 4):
        return None
    dtype = torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else x.dtype
    learning = torch.is_grad_enabled() and weight.requires_grad and weight.dtype == torch.float32
    return dtype if learning and dtype in _OUR_DTYPES else None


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
        weight = weight.to(x.dtype) if torch.is_grad_enabled() else rounded  # R1 differentiates this pass again
        (stride, _), (padding, _), _, transposed, *_ = ctx.geometry
        learning = gradient_is_wanted(ctx, 1)
        ours = learning and not torch.is_grad_enabled()  # it has no derivative of its own
        wanted = ctx.needs_input_grad[0], learning and not ours, False
        d_x, d_weight, _ = torch.ops.aten.convolution_backward(d_out, x, weight, None, *ctx.geometry, wanted)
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
