"""Decides by experiment whether a back end should replace the torch one on this device, once for each kind of input."""

import logging
import math
from dataclasses import replace
from time import perf_counter
from types import ModuleType

import torch
from torch import Tensor

from gpa.attention import torch_backend
from gpa.attention.geometry import Grid
from gpa.attention.tensors import empty_images

# Relative to each result's largest entry.
_TOLERANCES = {torch.float32: 1e-4, torch.float16: 5e-3, torch.bfloat16: 3e-2}
_PIXELS = 1 << 17  # a batch is cut to about this, which fills a GPU, so that the trial needs little memory
_REPEATS = 3

_choices: dict[tuple, ModuleType] = {}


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
            wins, level, reason = _trial(candidate, q[:batch], k[:batch], v[:batch], kappa, grid, masked)
        except Exception as error:  # compilers and drivers raise all kinds
            wins, level, reason = False, logging.WARNING, f"failed its trial ({type(error).__name__}: {error})"
        _choices[kind] = candidate if wins else torch_backend
        logging.getLogger(__name__).log(
            level,
            f"gpa: attention on {q.device} for {q.dtype} {tuple(q.shape)} uses the {_name(_choices[kind])} back end. "
            f"The {_name(candidate)} one {reason}.",
        )
    return _choices[kind]


def _trial(
    candidate: ModuleType, q: Tensor, k: Tensor, v: Tensor, kappa: int, grid: Grid, masked: bool
) -> tuple[bool, int, str]:
    """Whether the candidate wins, and the level and the reason to log."""
    # The user's values may be zeros or NaN, on which any two back ends look alike; so may the routes made from them.
    rng = torch.Generator(q.device).manual_seed(0)
    d_out = empty_images(q, v.shape[1]).normal_(generator=rng)
    q, k, v = (empty_images(x).normal_(generator=rng) for x in (q, k, v))
    mask = empty_images(k, 1).normal_(generator=rng)[:, 0].contiguous() < 1 if masked else None
    routes = torch_backend.route(q, k, min(kappa, grid.blocks(k)), grid, mask)
    routes = routes[:, :, torch.arange(kappa, device=q.device) % routes.shape[2]]  # a user's routes may repeat keys

    def run(backend: ModuleType) -> tuple[Tensor, ...]:
        return backend.forward(q, k, v, routes, grid, mask), *backend.backward(q, k, v, routes, d_out, grid, mask)

    def seconds(backend: ModuleType) -> float:
        _wait(q)
        start = perf_counter()
        run(backend)
        _wait(q)
        return perf_counter() - start

    # These first runs also compile and warm up, so they are not timed.
    if difference := _difference(run(candidate), run(torch_backend)):
        return False, logging.WARNING, difference
    rounds = [(seconds(candidate), seconds(torch_backend)) for _ in range(_REPEATS)]
    new, old = (min(times) for times in zip(*rounds, strict=True))
    return new < old, logging.INFO, f"agrees, and takes {1000 * new:.3g} ms against torch's {1000 * old:.3g} ms"


def _difference(results: tuple[Tensor, ...], references: tuple[Tensor, ...]) -> str | None:
    for name, found, expected in zip(("the output", "dq", "dk", "dv"), results, references, strict=True):
        tolerance = _TOLERANCES[expected.dtype]
        # The inputs are of size 1. With a single relevant key, dq and dk are zero, and only rounding is left.
        error, limit = float((found - expected).abs_().max()), tolerance * max(1.0, float(expected.abs().max()))
        if not error <= limit < torch.inf:  # NaN fails too
            return f"differs from it in {name} by {error:.3g}, where {limit:.3g} is allowed"
    return None


def _wait(x: Tensor) -> None:
    if x.is_cuda:
        torch.cuda.synchronize(x.device)


def _name(backend: ModuleType) -> str:
    return backend.__name__.rpartition(".")[2].removesuffix("_backend")
