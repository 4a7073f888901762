"""Chooses the code that runs the two phases.

A back end is a module with `unavailable(q)`, `route`, `forward` and `backward`, all without autograd. It may trust its
arguments, and returns channels-last tensors in the inputs' dtype. `torch_backend` is the plain one.
"""

import importlib
import logging
from functools import cache
from types import ModuleType
from typing import Literal, get_args

import torch
from torch import Tensor

from gpa.attention import native, torch_backend, trial, triton_backend
from gpa.attention.geometry import Grid

Backend = Literal["auto", "torch", "native", "triton"]


def check_backend(name: str) -> None:
    if name not in get_args(Backend):
        raise ValueError(f"backend must be one of {', '.join(get_args(Backend))}, not {name!r}.")


def named_backend(name: str, q: Tensor) -> ModuleType:
    """The back end of that name, or an error that says why it cannot run on `q`."""
    backend = importlib.import_module(f"gpa.attention.{name if name == 'native' else name + '_backend'}")
    if reason := backend.unavailable(q):
        raise RuntimeError(f"The {name} back end cannot run: {reason}. Use auto to get one that can.")
    return backend


def routing_backend(name: str, q: Tensor) -> ModuleType:
    if name != "auto":
        return named_backend(name, q)
    if not q.is_cpu or q.dtype == torch.float64:
        return torch_backend
    if reason := native.unavailable(q):
        _say_once(f"gpa: attention uses the slower torch back end. The native one cannot run: {reason}.")
        return torch_backend
    return native


def attending_backend(
    name: str, q: Tensor, k: Tensor, v: Tensor, routes: Tensor, grid: Grid, masked: bool
) -> ModuleType:
    """Back ends keep nothing from the forward pass, so the backward pass is free to get another."""
    if name != "auto" or not q.is_cuda or q.dtype == torch.float64:
        return routing_backend(name, q)
    if reason := "Triton is only interpreting" if triton_backend.interpreted() else triton_backend.unavailable(q):
        _say_once(f"gpa: attention uses the torch back end. The triton one cannot run: {reason}.")
        return torch_backend
    return trial.chosen_backend(triton_backend, q, k, v, routes.shape[2], grid, masked)


@cache
def _say_once(message: str) -> None:
    logging.getLogger(__name__).warning(message)
