"""The machine and the software, as a bug report needs them."""

import os
import platform
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import torch

from gpa import __version__, kernels

_PACKAGES = ("torch", "torchvision", "triton", "hydra-core", "numpy", "submitit")
_VARIABLES = (
    "CUDA_VISIBLE_DEVICES",
    "GLOO_SOCKET_IFNAME",
    "NCCL_SOCKET_IFNAME",
    "OMP_NUM_THREADS",
    "GPA_OFFLINE",
    "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE",
    "WORLD_SIZE",
    "SLURM_NTASKS",
)


def describe_machine() -> dict[str, Any]:
    """Versions, devices and the variables that matter, each by name."""
    found: dict[str, Any] = {"gpa": __version__, "python": platform.python_version(), "system": platform.platform()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    found["threads"] = torch.get_num_threads()
    found["kernels"] = built if isinstance(built := kernels.library(), str) else kernels.instruction_sets()[0]
    if torch.cuda.is_available():
        cards = map(torch.cuda.get_device_properties, range(torch.cuda.device_count()))
        found["gpus"] = [f"{x.name} (sm_{x.major}{x.minor}, {x.total_memory / 1e9:.0f} GB)" for x in cards]
        found |= {"cuda": torch.version.cuda, "cudnn": torch.backends.cudnn.version()}
    return found | {name: os.environ[name] for name in _VARIABLES if name in os.environ}
