"""The native CPU back end: calls the C++ kernel in this folder, which is built with the package."""

import ctypes
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import torch
from torch import Tensor

from gpa.attention.inputs import Grid, channels_last, empty_images

INSTRUCTION_SETS = ("avx512", "avx2", "portable")


class _Call(ctypes.Structure):
    """Mirrors Call in images.h."""

    _COUNTS = "batch channels value_channels height width key_height key_width"
    _SETTINGS = "downsample cell kappa euclidean bfloat16 threads"
    _fields_ = (*((name, ctypes.c_int64) for name in f"{_COUNTS} {_SETTINGS}".split()), ("scale", ctypes.c_double))


def instruction_sets() -> list[str]:
    """Those that were built and that this CPU has, widest first. Torch's ATEN_CPU_CAPABILITY narrows them."""
    widest = {"AVX512": 0, "AVX2": 1}.get(torch.backends.cpu.get_cpu_capability(), 2)
    return [name for name in INSTRUCTION_SETS[widest:] if _path(name).is_file()]


def unavailable(q: Tensor) -> str | None:
    """Why this back end cannot run on `q`, or None."""
    if not q.is_cpu:
        return f"it runs on the CPU, and the tensors are on {q.device}"
    if q.dtype == torch.float64:
        return "it computes in float32, and the tensors are float64"
    return kernel if isinstance(kernel := _kernel(), str) else None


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
    settings = grid.downsample, grid.cell, kappa, grid.euclidean, q.dtype == torch.bfloat16, torch.get_num_threads()
    call = _Call(*q.shape[:2], value_channels, *q.shape[2:], *k.shape[2:], *settings, grid.scale)
    status = getattr(_kernel(), name)(ctypes.byref(call), *(ctypes.c_void_p(x.data_ptr()) for x in (q, k, *rest)))
    if status == 1:
        raise MemoryError("The attention kernel ran out of memory. Lower kappa, or raise downsample.")
    if status:
        raise ValueError("routes holds an index outside the downsampled keys.")


def _path(instruction_set: str) -> Path:
    return Path(__file__).with_name(f"_kernel_{instruction_set}{EXTENSION_SUFFIXES[0]}")


@cache
def _kernel() -> ctypes.CDLL | str:
    """The library, or why there is none."""
    if not (usable := instruction_sets()):
        return "its kernel was not built. Install a C++17 compiler (g++ or clang++), then install gpa again"
    try:
        return ctypes.CDLL(str(_path(usable[0])))
    except OSError as error:
        return f"its kernel does not load ({error}). Install gpa again on this machine"
