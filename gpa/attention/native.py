"""The native CPU back end: calls the C++ in gpa/kernels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from gpa import kernels
from gpa.attention import torch_backend
from gpa.attention.tensors import channels_last, empty_images
from gpa.attention.tiles import Grid, as_video, per_axis

_MOST_PIXELS = 2**30  # the kernel numbers its tasks in 32 bits


def unavailable(q: Tensor) -> str | None:
    """Why this back end cannot run on `q`, or None."""
    if not q.is_cpu:
        return f"it runs on the CPU, and the tensors are on {q.device}"
    if q.dtype == torch.float64:
        return "it computes in float32, and the tensors are float64"
    return reason if isinstance(reason := kernels.library(), str) else None


def route(
    q: Tensor, k: Tensor, kappa: int, grid: Grid, key_mask: Tensor | None = None, query_mask: Tensor | None = None
) -> Tensor:
    if query_mask is not None and not query_mask.all():  # the kernel masks keys alone
        return torch_backend.route(q, k, kappa, grid, key_mask, query_mask)
    routes = q.new_empty(len(q), grid.cells(q), kappa, dtype=torch.int64)
    q, k = _prepared(q, k)
    _run("gpa_route", grid, kappa, (q, k, k, q), (q, k, key_mask, routes))
    return routes


def forward(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, grid: Grid, key_mask: Tensor | None = None) -> Tensor:
    inputs = _prepared(q, k, v)
    out = empty_images(q, v.shape[1], inputs[0].dtype)
    _run("gpa_forward", grid, routes.shape[2], (*inputs, out), (*inputs, routes.contiguous(), key_mask, out))
    return out.to(q.dtype)


def backward(
    q: Tensor, k: Tensor, v: Tensor, routes: Tensor, d_out: Tensor, grid: Grid, key_mask: Tensor | None = None
) -> tuple[Tensor, ...]:
    *inputs, d_out = _prepared(q, k, v, d_out)
    gradients = empty_images(q, dtype=d_out.dtype), *(empty_images(x, dtype=torch.float32) for x in (k, v))
    arguments = *inputs, routes.contiguous(), key_mask, d_out, *gradients
    _run("gpa_backward", grid, routes.shape[2], (*inputs, d_out), arguments)
    return tuple(x.to(q.dtype) for x in gradients)


def _prepared(*tensors: Tensor) -> list[Tensor]:
    """The kernel reads float32 and bfloat16, in torch's default layout or channels-last."""
    widened = (x.float() if x.dtype == torch.float16 else x for x in tensors)
    return [x if x.is_contiguous() else channels_last(x) for x in widened]


def _run(name: str, grid: Grid, kappa: int, inputs: Sequence[Tensor], arguments: Sequence[Tensor | None]) -> None:
    """Call a kernel. `inputs` are its q, k, v and incoming gradient, or stand-ins."""
    q, k, v, _ = inputs
    if len(q) * max(math.prod(q.shape[2:]), math.prod(k.shape[2:])) > _MOST_PIXELS:
        raise ValueError(
            f"The native back end takes at most {_MOST_PIXELS:,} queries or keys at once. Split the batch."
        )
    sizes = q.shape[2:], k.shape[2:], grid.block_sides(q), per_axis(grid.cell, q.ndim - 2)
    counts = *q.shape[:2], v.shape[1], *(n for size in sizes for n in as_video(size))
    planar = (not x.movedim(1, -1).is_contiguous() for x in inputs)
    kernels.call(name, (*counts, kappa, grid.euclidean, q.dtype == torch.bfloat16, *planar), arguments, grid.scale)
