"""Chooses the code that runs the two phases: by name, or by a trial on the device.

A back end is a module with `unavailable(q)`, `route`, `forward` and `backward`, all without autograd. It may trust its
arguments, and returns channels-last tensors in the inputs' dtype. `torch_backend` is the plain one.

Where `may_be_triton`, `forward` also gets a tensor to fill with each query's log-sum-exp, and `backward` the output
and that tensor. They mean the same in each back end, so the two passes are free to get different ones.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from time import perf_counter
from types import ModuleType
from typing import Literal, get_args

import torch
from torch import Tensor

from gpa.attention import native, torch_backend, triton_backend
from gpa.attention.tensors import empty_images
from gpa.attention.tiles import Grid

Backend = Literal["auto", "torch", "native", "triton"]
BACKENDS = {"torch": torch_backend, "native": native, "triton": triton_backend}

# Relative to each result's largest entry.
_TOLERANCES = {torch.float32: 1e-4, torch.float16: 5e-3, torch.bfloat16: 3e-2}
_PIXELS = 1 << 17  # a batch is cut to about this, which fills a GPU, so that the trial needs little memory
_NEAR_TIES = 0.01  # the share of routes that rounding may change
_REPEATS = 3

_choices: dict[tuple, ModuleType] = {}
_log = logging.getLogger(__name__)
_say_once = cache(_log.warning)


def check_backend(name: str) -> None:
    if name not in get_args(Backend):
        raise ValueError(f"backend must be one of {', '.join(get_args(Backend))}, not {name!r}.")


def named_backend(name: str, q: Tensor) -> ModuleType:
    """The back end of that name, or an error that says why it cannot run on `q`."""
    backend = BACKENDS[name]
    if reason := backend.unavailable(q):
        raise RuntimeError(f"The {name} back end cannot run: {reason}. Use auto to get one that can.")
    return backend


def may_be_triton(name: str, q: Tensor) -> bool:
    return name == "triton" or (name == "auto" and q.is_cuda)


def backend_for(name: str, q: Tensor, k: Tensor, v: Tensor, kappa: int, grid: Grid, masked: bool) -> ModuleType:
    if name != "auto" and len(q):
        return named_backend(name, q)
    if not len(q) or q.dtype == torch.float64 or not (q.is_cpu or q.is_cuda):
        return torch_backend
    name, fast = ("native", native) if q.is_cpu else ("triton", triton_backend)
    if reason := "Triton is only interpreting" if q.is_cuda and fast.interpreted() else fast.unavailable(q):
        _say_once(f"gpa: attention uses the slower torch back end. The {name} one cannot run: {reason}.")
        return torch_backend
    return fast if q.is_cpu else chosen_backend(fast, q, k, v, kappa, grid, masked)


def chosen_backend(
    candidate: ModuleType, q: Tensor, k: Tensor, v: Tensor, kappa: int, grid: Grid, masked: bool
) -> ModuleType:
    """`candidate` if it agrees with the torch back end and is faster; otherwise the torch back end.

    Only the shapes, dtype and device of q, k and v are used. Sizes within a power of two share a choice. Calls with
    `masked` keys run other kernels, and so have their own.
    """
    pixels = [math.prod(x.shape[2:]) for x in (q, k)]
    batch = min(len(q), max(1, _PIXELS // max(pixels)))
    grid = replace(grid, scale=q.shape[1] ** -0.5)  # suits the random inputs, and changes no code
    sizes = tuple((batch * count - 1).bit_length() for count in pixels)
    kind = candidate, q.device, q.dtype, q.shape[1], v.shape[1], kappa, grid, sizes, masked
    if kind not in _choices:
        if q.is_cuda and torch.cuda.is_current_stream_capturing():
            return torch_backend  # a trial waits for the device, which would break the CUDA graph
        try:
            new, old = _trial(candidate, q[:batch], k[:batch], v[:batch], kappa, grid, masked)
            wins, level, reason = new < old, logging.INFO, f"agrees, and takes {new:.3g} s against torch's {old:.3g} s"
        except Exception as error:  # compilers and drivers raise all kinds
            wins, level, reason = False, logging.WARNING, f"failed its trial ({type(error).__name__}: {error})"
        _choices[kind] = candidate if wins else torch_backend
        name = candidate.__name__.rpartition(".")[2].removesuffix("_backend")
        subject = f"gpa: attention on {q.device} for {q.dtype} {tuple(q.shape)}"
        _log.log(level, f"{subject} uses the {name if wins else 'torch'} back end. The {name} one {reason}.")
    return _choices[kind]


def _trial(candidate: ModuleType, q: Tensor, k: Tensor, v: Tensor, kappa: int, grid: Grid, masked: bool) -> list[float]:
    """The seconds that the candidate and the torch back end take for both passes. Raises if their results differ."""
    # The user's values may be zeros or NaN, on which any two back ends look alike; so may the routes made from them.
    rng = torch.Generator(q.device).manual_seed(0)
    d_out = empty_images(q, v.shape[1]).normal_(generator=rng)
    q, k, v = (empty_images(x).normal_(generator=rng) for x in (q, k, v))
    mask = empty_images(k, 1).normal_(generator=rng)[:, 0].contiguous() < 1 if masked else None
    routes = torch_backend.route(q, k, min(kappa, grid.blocks(k)), grid, mask)
    if (candidate.route(q, k, routes.shape[2], grid, mask) != routes).float().mean() > _NEAR_TIES:
        raise ArithmeticError("it routes to other keys than torch")
    routes = routes[:, :, torch.arange(kappa, device=q.device) % routes.shape[2]]  # a user's routes may repeat keys

    def run(backend: ModuleType) -> tuple[Tensor, ...]:
        out = backend.forward(q, k, v, routes, grid, mask, log_sums := empty_images(q, 1, torch.float32))
        return out, *backend.backward(q, k, v, routes, d_out, grid, mask, out, log_sums)

    # These first runs also compile and warm up, so they are not timed.
    for name, found, expected in zip(("the output", "dq", "dk", "dv"), run(candidate), run(torch_backend), strict=True):
        # The inputs are of size 1. With a single relevant key, dq and dk are zero, and only rounding is left.
        error, limit = (found - expected).abs_().max(), _TOLERANCES[q.dtype] * expected.abs().max().clamp(min=1)
        if not error <= limit < torch.inf:  # NaN fails too
            raise ArithmeticError(f"it differs from torch in {name} by {error:.3g}, where {limit:.3g} is allowed")
    rounds = [[seconds_for(partial(run, x), q.device) for x in (candidate, torch_backend)] for _ in range(_REPEATS)]
    return [min(times) for times in zip(*rounds, strict=True)]


def seconds_for(work: Callable[[], object], device: torch.device) -> float:
    torch.get_device_module(device).synchronize(device)
    start = perf_counter()
    work()
    torch.get_device_module(device).synchronize(device)
    return perf_counter() - start
