"""Settings for a whole process that computes on the CPU. Only the commands make them: a library should not."""

import ctypes
import os
import platform
from pathlib import Path

import torch

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_MXFAST = -1, -4, 1


def tune_process(keep_freed_memory: bool) -> None:
    """Call before any computation, so that torch's threads and allocator see the settings.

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
