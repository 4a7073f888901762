"""Chooses the code that runs the two phases."""

from types import ModuleType
from typing import Literal, get_args

from torch import Tensor

from gpa.attention import torch_backend

Backend = Literal["auto", "torch"]


def check_backend(name: str) -> None:
    if name not in get_args(Backend):
        raise ValueError(f"backend must be one of {', '.join(get_args(Backend))}, not {name!r}.")


def choose_backend(name: Backend, q: Tensor) -> ModuleType:
    return torch_backend
