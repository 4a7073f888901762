"""What the benchmarks share: a process for each case, clocks, memory gauges, the machine's peak, and tables."""

import argparse
import multiprocessing
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import psutil
import torch
import torch.nn.functional as F

from gpa.attention.backends import seconds_for
from gpa.attention.tensors import without_tf32
from gpa.errors import is_out_of_memory
from gpa.training import health

T = TypeVar("T")
CPU = torch.device("cpu")


def argument_parser(description: str | None, seconds: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--max-seconds", type=float, default=seconds, help="cap on each case's time")
    memory = round(psutil.virtual_memory().available * 0.85 / 1e9, 1)
    parser.add_argument("--max-gb", type=float, default=memory, help="cap on each case's resident memory")
    return parser


def isolated(caps: argparse.Namespace, case: Callable[..., T], *arguments: Any) -> T | str:
    """The result of `case` in a fresh process, or why there is none."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool, suppress(psutil.NoSuchProcess):
        process, deadline = psutil.Process(pool.submit(os.getpid).result()), time.monotonic() + caps.max_seconds
        result = pool.submit(case, *arguments)
        while wait([result], 0.05).not_done:
            if (late := time.monotonic() > deadline) or process.memory_info().rss > caps.max_gb * 1e9:
                process.kill()
                return f"over {caps.max_seconds:g} s" if late else f"over {caps.max_gb:g} GB"
    error = result.exception()
    if error and is_out_of_memory(error):
        return "out of memory"
    return "died" if isinstance(error, BrokenExecutor) else result.result()


def median_seconds(work: Callable[[], Any], device: torch.device) -> float:
    """The median of at least two runs and 1.5 s."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < 1.5:
        times.append(seconds_for(work, device))
    return statistics.median(times)


def restart_peak_memory(device: torch.device) -> int:
    """Forget the peak so far, where the system allows it, and return the bytes now in use."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        return torch.cuda.memory_allocated(device)
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")
    return psutil.Process().memory_info().rss


def peak_memory(device: torch.device) -> int:
    """The most bytes in use so far: resident on a CPU, allocated on a GPU."""
    if (
        device.type != "cuda" and sys.platform == "linux"
    ):  # getrusage would also count the process that started this one
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return health.peak_memory(device)


def machine_peak(device: torch.device, dtype: torch.dtype = torch.float32) -> float:
    """FLOP/s of the fastest of many runs of a large channels-last 3 × 3 convolution."""
    batch = 1 if device.type == "cpu" else 32
    x, weight = (
        torch.randn(shape, device=device, dtype=dtype).contiguous(memory_format=torch.channels_last)
        for shape in ((batch, 256, 130, 130), (256, 256, 3, 3))
    )
    with without_tf32():
        seconds = min(seconds_for(lambda: F.conv2d(x, weight), device) for _ in range(25))
    return 2 * batch * 128**2 * weight.numel() / seconds


def describe_machine(device: torch.device) -> str:
    cpu = f"CPU, {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    return f"{torch.cuda.get_device_name(device) if device.type == 'cuda' else cpu}, torch {torch.__version__}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a Markdown table, a row at a time."""
    print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join([*row, *[''] * (len(header) - len(row))])} |", flush=True)
