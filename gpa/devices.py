"""Which device and which precision to compute in, and how to set a process up for the CPU."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import torch

from gpa.errors import UserError, first_line

Precision = Literal["auto", "fp32", "bf16", "fp16"]
_DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_MXFAST = -1, -4, 1


def choose_device(name: str) -> torch.device:
    """The device of that name. `auto` is CUDA when it is present."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UserError(f"device={name} cannot be used ({first_line(error)}). Try auto, cpu or cuda:0.") from error


def choose_dtype(precision: Precision, device: torch.device) -> torch.dtype:
    """The dtype to compute in. `auto` is 16 bits where the device has arithmetic for them, and float32 elsewhere."""
    if precision != "auto":
        return _DTYPES[precision]
    if device.type == "cuda":
        major, _ = torch.cuda.get_device_capability(device)
        return torch.bfloat16 if major >= 8 else torch.float16 if major == 7 else torch.float32
    return torch.bfloat16 if device.type == "cpu" and cpu_has("avx512_bf16") else torch.float32


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Torch's random numbers follow `seed` in this block, and go on afterwards as if it had not run."""
    gpus = [torch.cuda.current_device() if device.index is None else device.index] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        for generator in (torch.default_generator, *(torch.cuda.default_generators[n] for n in gpus)):
            generator.manual_seed(seed)
        yield


def cpu_has(feature: Literal["avx2", "avx512_bf16", "amx_tile"]) -> bool:
    return getattr(torch.cpu, f"_is_{feature}_supported", bool)()


def tune_process(keep_freed_memory: bool) -> None:
    """Set up this whole process for the CPU. Commands call it before any computation; a library should not.

    Each step frees its activations and faults them in again, which in a virtual machine can take a third of its time.
    Keeping freed memory avoids that, at the price of a larger, more fragmented heap.
    """
    torch.set_flush_denormal(True)  # faint attention weights would otherwise slow every product after them
    if Path("/sys/kernel/mm/transparent_hugepage").is_dir():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if keep_freed_memory and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, -1)
        libc.mallopt(_M_MXFAST, 0)  # small freed chunks would keep large ones from merging
