"""`gpa.train` and `gpa.evaluate`: the commands as functions, which leave the caller's process as they found it."""

import ctypes
import os
import random
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.singleton import Singleton

from gpa.errors import UserError

_FORM = 'Nothing was run. Give each option as a string of its own, as name=value: gpa.train("seed=1", "scale=small").'
_ONE_AT_A_TIME = threading.RLock()  # Hydra and the random generators are the whole process's


def train(*options: str) -> Path:
    """Do what `gpa train` does with these options, in this process. Returns the run's folder, or the sweep's."""
    return _call("train", options)


def evaluate(*options: str) -> Any:
    """Do what `gpa evaluate` does with these options. Returns what metrics.json holds; for a sweep, a list of those."""
    return _call("evaluate", options)


def _call(command: str, options: Sequence[str]) -> Any:
    """Set the process up as a command finds it, and afterwards put back all that the command or its imports change."""
    if not all(isinstance(option, str) for option in options):
        raise UserError(_FORM)
    with _ONE_AT_A_TIME, warnings.catch_warnings(), ExitStack() as stack:
        stack.callback(_restore_environment, dict(os.environ))
        stack.callback(setattr, sys, "argv", sys.argv)
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.enter_context(torch.random.fork_rng(range(torch.cuda.device_count()), device_type="cuda"))
        stack.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        _reset_torch_modes(stack)
        _set_hydra_aside(stack)
        os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
        import_module("huggingface_hub.constants")  # it reads that now, for good
        try:
            return import_module(f"gpa.cli.{command}").call(options)
        except SystemExit as stop:
            if stop.code == 128 + signal.SIGINT:
                raise KeyboardInterrupt from None
            if stop.code in (0, 2):  # Hydra's parser has printed its help, or its complaint
                raise UserError(_FORM) from None
            raise stop.__cause__ or stop from None  # a signal that asks the process to end still ends it


def _reset_torch_modes(stack: ExitStack) -> None:
    """Gradients on, float32 on the CPU, no autocast; and denormal numbers flushed, as the commands have them."""
    stack.enter_context(torch.inference_mode(False))  # which also switches gradients on
    stack.callback(torch.set_default_dtype, torch.get_default_dtype())
    torch.set_default_dtype(torch.float32)
    if torch.get_default_device().type != "cpu":
        stack.enter_context(torch.device("cpu"))
    for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
        stack.enter_context(torch.autocast(kind, enabled=False))
    if sys.platform == "linux" and hasattr(ctypes.CDLL(None), "omp_pause_resource_all"):
        stack.callback(_flush_denormals, bool(torch.tensor(1e-30) * 1e-10 == 0))
        _flush_denormals(True)


def _flush_denormals(on: bool) -> None:
    torch.set_flush_denormal(on)
    ctypes.CDLL(None).omp_pause_resource_all(1)  # ends OpenMP's threads; the next ones inherit this thread's mode


def _set_hydra_aside(stack: ExitStack) -> None:
    """Hide the caller's own Hydra app and its stored configs."""
    store = ConfigStore.instance()
    hydras_own = {name: config for name, config in store.repo.items() if name.startswith(("hydra", "_"))}
    stack.enter_context(patch.object(store, "repo", hydras_own))
    stack.enter_context(patch.dict(Singleton._instances, {ConfigStore: store}, clear=True))


def _restore_environment(before: dict[str, str]) -> None:
    for name in os.environ.keys() - before.keys():
        del os.environ[name]
    os.environ.update(before)
