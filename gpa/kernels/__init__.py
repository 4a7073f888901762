"""Loads the native CPU kernels: the C++ in this folder, which setup.py builds once for each instruction set."""

import ctypes
import struct
from collections.abc import Sequence
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import torch
from torch import Tensor

INSTRUCTION_SETS = ("avx512", "avx2", "portable")


def instruction_sets() -> list[str]:
    """Those that were built and that this CPU has, widest first. Torch's ATEN_CPU_CAPABILITY narrows them."""
    widest = {"AVX512": 0, "AVX2": 1}.get(torch.backends.cpu.get_cpu_capability(), 2)
    return [name for name in INSTRUCTION_SETS[widest:] if _path(name).is_file()]


@cache
def library() -> ctypes.CDLL | str:
    """The widest build, or why there is none."""
    if not (usable := instruction_sets()):
        return "its kernel was not built. Install a C++17 compiler (g++ or clang++), then install gpa again"
    try:
        return ctypes.CDLL(str(_path(usable[0])))
    except OSError as error:
        return f"its kernel does not load ({error}). Install gpa again on this machine"


def call(name: str, counts: Sequence[int], tensors: Sequence[Tensor | None], scale: float = 0.0, *more: float) -> None:
    """Run a function of kernel.cpp. Its first argument is a struct of the threads, `counts`, `scale` and `more`."""
    description = struct.pack(f"{1 + len(counts)}q{1 + len(more)}d", torch.get_num_threads(), *counts, scale, *more)
    pointers = [None if x is None else ctypes.c_void_p(x.data_ptr()) for x in tensors]
    status = getattr(library(), name)(description, *pointers)
    if status == 1:
        raise MemoryError(f"{name} ran out of memory.")
    if status:
        raise ValueError("routes holds an index outside the downsampled keys.")


def _path(instruction_set: str) -> Path:
    return Path(__file__).with_name(f"_kernel_{instruction_set}{EXTENSION_SUFFIXES[0]}")


# A constant, so that torch.compile need not trace the search.
AVAILABLE = not isinstance(library(), str)
