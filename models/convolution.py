"""`conv2d` and its transpose, with our own weight gradient for float32 on x86 CPUs.

There, oneDNN's weight gradient is several times slower than its forward pass, and would be half of a training step.
Everywhere else these are torch's functions.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from gpa import kernels
from gpa.attention.inputs import channels_last


def conv2d(x: Tensor, weight: Tensor, bias: Tensor | None = None, stride: int = 1, padding: int = 0) -> Tensor:
    if _native(x, weight):
        return _Convolution.apply(x, weight.view_as(weight), bias, stride, padding, False)
    return F.conv2d(x, weight, bias, stride, padding)


def conv_transpose2d(x: Tensor, weight: Tensor, stride: int) -> Tensor:
    if _native(x, weight):
        return _Convolution.apply(x, weight.view_as(weight), None, stride, 0, True)
    return F.conv_transpose2d(x, weight, stride=stride)


def _native(x: Tensor, weight: Tensor) -> bool:
    if torch.compiler.is_compiling() or type(x) is not Tensor or not (torch.is_grad_enabled() and weight.requires_grad):
        return False
    plain = x.is_cpu and x.dtype == weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return (
        plain and torch.backends.cpu.get_cpu_capability().startswith("AVX") and not isinstance(kernels.library(), str)
    )


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, stride: int, padding: int, transposed: bool
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.geometry = [stride] * 2, [padding] * 2, [1, 1], transposed, [0, 0], 1
        return torch.convolution(x, weight, bias, *ctx.geometry)

    @staticmethod
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        (stride, _), (padding, _), _, transposed, *_ = ctx.geometry
        # needs_input_grad does not know of backward(inputs=...). The engine does, for any tensor but a leaf.
        learning = torch._C._will_engine_execute_node(ctx.next_functions[1][0])  # type: ignore[attr-defined]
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
    parts = x.new_empty(splits, outputs, kernel, kernel, inputs)
    kernels.call(
        "gpa_weight_gradient", (*x.shape, *d_out.shape[1:], kernel, stride, padding, splits), (x, d_out, parts)
    )
    return (parts.sum(0) if splits > 1 else parts[0]).permute(0, 3, 1, 2)
