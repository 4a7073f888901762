"""The machine and the software, as a bug report needs them."""

import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from ctypes.util import find_library
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from typing import Any

import torch

from gpa import __version__, kernels
from gpa.data.images import OPENCV_REMEDY, load_opencv
from gpa.errors import UserError

_PACKAGES = ("torch", "torchvision", "triton", "hydra-core", "numpy", "submitit")
_OPENCVS = tuple(f"opencv{modules}-python{display}" for modules in ("", "-contrib") for display in ("", "-headless"))
_FOR_MEDIAPIPE = {"GL": "libgl1", "EGL": "libegl1", "GLESv2": "libgles2"}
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
    found |= _versions(_PACKAGES)
    found["threads"] = torch.get_num_threads()
    found["kernels"] = built if isinstance(built := kernels.library(), str) else kernels.instruction_sets()[0]
    if torch.cuda.is_available():
        cards = map(torch.cuda.get_device_properties, range(torch.cuda.device_count()))
        found["gpus"] = [f"{x.name} (sm_{x.major}{x.minor}, {x.total_memory / 1e9:.0f} GB)" for x in cards]
        found |= {"cuda": torch.version.cuda, "cudnn": torch.backends.cudnn.version()}
    return found | {name: os.environ[name] for name in _VARIABLES if name in os.environ}


def photo_faults() -> Iterator[str]:
    """What would stop `--frame photo` or the keypoint detector on this machine."""
    try:
        load_opencv()
    except UserError as error:
        yield str(error)
    if len(set((opencvs := dict(_versions(_OPENCVS))).values())) > 1:
        yield f"{' and '.join(map(' '.join, opencvs.items()))} overwrite each other's files. {OPENCV_REMEDY}"
    needed = _FOR_MEDIAPIPE if sys.platform == "linux" and find_spec("mediapipe") else {}
    if absent := [package for library, package in needed.items() if not find_library(library)]:
        yield f"MediaPipe lacks a system library. Install {' and '.join(absent)}."


def _versions(packages: tuple[str, ...]) -> Iterator[tuple[str, str]]:
    for package in packages:
        with suppress(PackageNotFoundError):
            yield package, version(package)
