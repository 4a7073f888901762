"""Registers both phases with torch.library, so that autograd, `torch.compile` and fake tensors know them.

The operators check their arguments themselves: a kernel must never be handed shapes that do not belong together.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpa.attention.backends import backend_for, check_backend, may_be_triton
from gpa.attention.inputs import check_layer, check_mask, check_sides, check_tensors
from gpa.attention.tensors import empty_images
from gpa.attention.tiles import Grid

# torch.library.custom_op would import the compiler on the first call, which takes seconds.
_library = torch.library.Library("gpa", "DEF")
# Sides are for depth, height and width; a tensor with fewer axes takes the last.
_GRID = "int[3] downsample, int[3] cell, bool euclidean, float scale, str backend, Tensor? key_mask=None"
_library.define(f"route(Tensor q, Tensor k, int kappa, {_GRID}, Tensor? query_mask=None) -> Tensor")
_library.define(f"attend(Tensor q, Tensor k, Tensor v, Tensor routes, {_GRID}) -> (Tensor, Tensor)")
_library.define(
    f"attend_backward(Tensor q, Tensor k, Tensor v, Tensor routes, Tensor d_out, {_GRID},"
    " Tensor? out=None, Tensor? log_sums=None) -> (Tensor, Tensor, Tensor)"
)


def _route(q: Tensor, k: Tensor, kappa: int, *settings: Any) -> Tensor:
    grid, backend, mask = _checked(q, k, k, settings)
    query_mask = settings[6] if len(settings) > 6 else grid.steering_queries(q, mask)
    check_mask("query_mask", query_mask, q)
    check_layer(kappa=kappa)
    kappa = min(kappa, grid.blocks(k))
    return backend_for(backend, q, k, k, kappa, grid, mask is not None).route(q, k, kappa, grid, mask, query_mask)


def _attend(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, *settings: Any) -> tuple[Tensor, Tensor]:
    grid, backend, mask = _checked(q, k, v, settings)
    routes = _checked_routes(routes, q, k, grid)
    log_sums = empty_images(q, int(may_be_triton(backend, q)), torch.float32)  # without a channel if none needs it
    kept = [log_sums] if may_be_triton(backend, q) else []
    chosen = backend_for(backend, q, k, v, routes.shape[2], grid, mask is not None)
    return chosen.forward(q, k, v, routes, grid, mask, *kept), log_sums


def _attend_backward(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, d_out: Tensor, *settings: Any) -> Any:
    grid, backend, mask = _checked(q, k, v, settings)
    routes = _checked_routes(routes, q, k, grid)
    if (d_out.shape, d_out.dtype, d_out.device) != ((*v.shape[:2], *q.shape[2:]), q.dtype, q.device):
        raise ValueError("The incoming gradient must have the output's shape, dtype and device.")
    kept = settings[6:] if may_be_triton(backend, q) else ()
    wanted = [(d_out.shape, q.dtype, q.device), ((len(q), 1, *q.shape[2:]), torch.float32, q.device)]
    if may_be_triton(backend, q) and [(x.shape, x.dtype, x.device) for x in kept if x is not None] != wanted:
        raise ValueError("out and log_sums must be the two results of gpa::attend.")
    chosen = backend_for(backend, q, k, v, routes.shape[2], grid, mask is not None)
    return chosen.backward(q, k, v, routes, d_out, grid, mask, *kept)


def _fake_route(q: Tensor, k: Tensor, kappa: int, *settings: Any) -> Tensor:
    grid = Grid(*settings[:4])
    return q.new_empty(q.shape[0], grid.cells(q), torch.sym_min(kappa, grid.blocks(k)), dtype=torch.int64)


def _fake_attend(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, *settings: Any) -> tuple[Tensor, Tensor]:
    return empty_images(q, v.shape[1]), empty_images(q, int(may_be_triton(settings[4], q)), torch.float32)


def _fake_attend_backward(q: Tensor, k: Tensor, v: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    return empty_images(q), empty_images(k), empty_images(v)


def _mapped(operator: Any, info: Any, axes: tuple[int | None, ...], *arguments: Any) -> tuple[Any, Any]:
    """An operator under `torch.vmap`: the mapped axis joins the batch."""
    batch = arguments[0].shape[axes[0] == 0]

    def joined(x: Any, axis: Any) -> Any:
        if not isinstance(x, Tensor):
            return x
        return (x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)).flatten(0, 1)

    results = operator(*map(joined, arguments, axes))
    if isinstance(results, Tensor):
        return results.unflatten(0, (info.batch_size, batch)), 0
    return tuple(x.unflatten(0, (info.batch_size, batch)) for x in results), (0,) * len(results)


def _checked(q: Tensor, k: Tensor, v: Tensor, settings: tuple[Any, ...]) -> tuple[Grid, str, Tensor | None]:
    """An operator's settings, which `_GRID` lists, as the back ends take them."""
    grid, backend, key_mask = Grid(*settings[:4]), settings[4], settings[5] if len(settings) > 5 else None
    check_tensors(q, k, v, mixed=False)
    check_sides(downsample=grid.downsample, cell=grid.cell)
    check_mask("key_mask", key_mask, k)
    check_backend(backend)
    return grid.fitted(q, k), backend, key_mask if key_mask is None else key_mask.contiguous()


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


class _FirstOrder(torch.autograd.Function):
    """Phase 2 in the form that both autograd and `torch.func` take. Derivatives that it lacks are refused."""

    generate_vmap_rule = True

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Any:
        raise NotImplementedError(
            "Grid Partitioned Attention has no forward-mode derivative. Use torch.func.grad, vjp or jacrev."
        )


class Attend(_FirstOrder):
    """Takes the arguments of the operator `gpa::attend`."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, Tensor]:
        return torch.ops.gpa.attend(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        """The backward pass gathers the keys and makes the weights again. Only Triton's needs the results too."""
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(*inputs[:4], inputs[9], *(output if may_be_triton(inputs[8], inputs[0]) else ()))
        ctx.settings = inputs[4:9]

    @staticmethod
    def backward(ctx: Any, d_out: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        q, k, v, routes, key_mask, *kept = ctx.saved_tensors
        gradients = AttendBackward.apply(q, k, v, routes, d_out, *ctx.settings, key_mask, *kept)
        return *gradients, *[None] * (len(ctx.needs_input_grad) - 3)


class AttendBackward(_FirstOrder):
    """Takes the arguments of the operator `gpa::attend_backward`."""

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return torch.ops.gpa.attend_backward(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise RuntimeError("Grid Partitioned Attention has no second derivative.")


for _name, _real, _fake in (
    ("route", _route, _fake_route),
    ("attend", _attend, _fake_attend),
    ("attend_backward", _attend_backward, _fake_attend_backward),
):
    _library.impl(_name, _real, "CompositeExplicitAutograd")
    torch.library.register_fake(f"gpa::{_name}", _fake, lib=_library)
    torch.library.register_vmap(f"gpa::{_name}", partial(_mapped, getattr(torch.ops.gpa, _name)), lib=_library)
torch.library.register_autograd("gpa::attend", Attend.backward, setup_context=Attend.setup_context, lib=_library)
torch.library.register_autograd("gpa::attend_backward", AttendBackward.backward, lib=_library)
