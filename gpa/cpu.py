"""Settings for a whole process that computes on the CPU. Only the commands make them: a library should not."""

import ctypes
import platform

import torch

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def tune_process() -> None:
    """Call before any computation, so that torch's threads inherit the settings."""
    torch.set_flush_denormal(True)  # faint attention weights would otherwise slow every product after them
    if platform.libc_ver()[0] == "glibc":
        # Keep freed memory. Each step would hand its activations back to the system, and fault them in again.
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, -1)
