"""The native CPU back end: calls the C++ in gpa/kernels."""

import torch
from torch import Tensor

from gpa import kernels
from gpa.attention.geometry import Grid
from gpa.attention.tensors import channels_last, empty_images


def unavailable(q: Tensor) -> str | None:
    """Why this back end cannot run on `q`, or None."""
    if not q.is_cpu:
        return f"it runs on the CPU, and the tensors are on {q.device}"
    if q.dtype == torch.float64:
        return "it computes in float32, and the tensors are float64"
    return reason if isinstance(reason := kernels.library(), str) else None


def route(q: Tensor, k: Tensor, kappa: int, grid: Grid) -> Tensor:
    routes = q.new_empty(len(q), grid.cells(q), kappa, dtype=torch.int64)
    _run("gpa_route", grid, kappa, *_prepared(q, k), routes)
    return routes


def forward(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, grid: Grid) -> Tensor:
    inputs = _prepared(q, k, v)
    out = empty_images(q, v.shape[1], inputs[0].dtype)
    _run("gpa_forward", grid, routes.shape[2], *inputs, routes.contiguous(), out, value_channels=v.shape[1])
    return out.to(q.dtype)


def backward(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, d_out: Tensor, grid: Grid) -> tuple[Tensor, ...]:
    *inputs, d_out = _prepared(q, k, v, d_out)
    gradients = empty_images(q, dtype=d_out.dtype), *(empty_images(x, dtype=torch.float32) for x in (k, v))
    arguments = *inputs, routes.contiguous(), d_out, *gradients
    _run("gpa_backward", grid, routes.shape[2], *arguments, value_channels=v.shape[1])
    return tuple(x.to(q.dtype) for x in gradients)


def _prepared(*tensors: Tensor) -> list[Tensor]:
    """The kernel reads float32 and bfloat16."""
    return [channels_last(x.float() if x.dtype == torch.float16 else x) for x in tensors]


def _run(name: str, grid: Grid, kappa: int, q: Tensor, k: Tensor, *rest: Tensor, value_channels: int = 0) -> None:
    sizes = *q.shape[:2], value_channels, *q.shape[2:], *k.shape[2:]
    settings = grid.downsample, grid.cell, kappa, grid.euclidean, q.dtype == torch.bfloat16
    kernels.call(name, (*sizes, *settings), (q, k, *rest), grid.scale)
