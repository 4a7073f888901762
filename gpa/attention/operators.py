"""Registers both phases with torch.library, so that autograd, `torch.compile` and fake tensors know them.

The operators check their arguments themselves: a kernel must never be handed shapes that do not belong together.
"""

from typing import Any

import torch
from torch import Tensor

from gpa.attention.backends import attending_backend, check_backend, routing_backend
from gpa.attention.geometry import Grid
from gpa.attention.inputs import check_counts, check_tensors
from gpa.attention.tensors import empty_images

# torch.library.custom_op would import the compiler on the first call, which takes seconds.
_library = torch.library.Library("gpa", "DEF")
_GRID = "int downsample, int cell, bool euclidean, float scale, str backend"
_library.define(f"route(Tensor q, Tensor k, int kappa, {_GRID}) -> Tensor")
_library.define(f"attend(Tensor q, Tensor k, Tensor v, Tensor routes, {_GRID}) -> Tensor")
_library.define(
    f"attend_backward(Tensor q, Tensor k, Tensor v, Tensor routes, Tensor d_out, {_GRID}) -> (Tensor, Tensor, Tensor)"
)


def _route(q: Tensor, k: Tensor, kappa: int, *settings: Any) -> Tensor:
    grid, backend = _checked(q, k, k, *settings)
    check_counts(kappa=kappa)
    if not len(q):
        return _fake_route(q, k, kappa, *settings)
    return routing_backend(backend, q).route(q, k, min(kappa, grid.blocks(k)), grid)


def _attend(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, *settings: Any) -> Tensor:
    grid, backend = _checked(q, k, v, *settings)
    routes = _checked_routes(routes, q, k, grid)
    if not len(q):
        return _fake_attend(q, k, v)
    return attending_backend(backend, q, k, v, routes, grid).forward(q, k, v, routes, grid)


def _attend_backward(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, d_out: Tensor, *settings: Any) -> Any:
    grid, backend = _checked(q, k, v, *settings)
    routes = _checked_routes(routes, q, k, grid)
    if (d_out.shape, d_out.dtype, d_out.device) != ((*v.shape[:2], *q.shape[2:]), q.dtype, q.device):
        raise ValueError("The incoming gradient must have the output's shape, dtype and device.")
    if not len(q):
        return _fake_attend_backward(q, k, v)
    return attending_backend(backend, q, k, v, routes, grid).backward(q, k, v, routes, d_out, grid)


def _fake_route(q: Tensor, k: Tensor, kappa: int, *settings: Any) -> Tensor:
    grid = Grid(*settings[:4])
    return q.new_empty(q.shape[0], grid.cells(q), torch.sym_min(kappa, grid.blocks(k)), dtype=torch.int64)


def _fake_attend(q: Tensor, k: Tensor, v: Tensor, *_: Any) -> Tensor:
    return empty_images(q, v.shape[1])


def _fake_attend_backward(q: Tensor, k: Tensor, v: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    return empty_images(q), empty_images(k), empty_images(v)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    """Only the inputs are kept: the backward pass gathers the keys and makes the weights again."""
    ctx.save_for_backward(*inputs[:4])
    ctx.settings = inputs[4:]


def _differentiate(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
    return *torch.ops.gpa.attend_backward(*ctx.saved_tensors, d_out, *ctx.settings), *[None] * 6


def _refuse_second_derivative(*_: Any) -> None:
    raise RuntimeError("Grid Partitioned Attention has no second derivative.")


def _checked(
    q: Tensor, k: Tensor, v: Tensor, downsample: int, cell: int, euclidean: bool, scale: float, backend: str
) -> tuple[Grid, str]:
    check_tensors(q, k, v, mixed=False)
    check_counts(downsample=downsample, cell=cell)
    check_backend(backend)
    # A square larger than the image holds the same pixels as one that just covers it.
    downsample = min(downsample, max(*q.shape[2:], *k.shape[2:]))
    return Grid(downsample, min(cell, -(-max(q.shape[2:]) // downsample)), euclidean, scale), backend


def _checked_routes(routes: Tensor, q: Tensor, k: Tensor, grid: Grid) -> Tensor:
    shape, blocks = (len(q), grid.cells(q)), grid.blocks(k)
    if routes.dtype != torch.int64 or routes.ndim != 3 or routes.shape[:2] != shape or routes.shape[2] == 0:
        raise ValueError(f"routes must be int64 ({len(q)}, {shape[1]}, κ); it is {routes.dtype} {tuple(routes.shape)}.")
    if routes.device != q.device:
        raise ValueError(f"routes must be on {q.device} with q, k and v; it is on {routes.device}.")
    if not routes.is_cpu:
        return routes.clamp(0, blocks - 1)  # raising an error would mean waiting for the device
    if routes.numel() and not 0 <= int(routes.min()) <= int(routes.max()) < blocks:
        raise ValueError(f"routes must be indices of the {blocks} downsampled keys.")
    return routes


for _name, _real, _fake in (
    ("route", _route, _fake_route),
    ("attend", _attend, _fake_attend),
    ("attend_backward", _attend_backward, _fake_attend_backward),
):
    _library.impl(_name, _real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"gpa::{_name}", _fake, lib=_library)
torch.library.register_autograd("gpa::attend", _differentiate, setup_context=_save, lib=_library)
torch.library.register_autograd("gpa::attend_backward", _refuse_second_derivative, lib=_library)
