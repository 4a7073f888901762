"""`gpa.train` and `gpa.evaluate`: the commands as functions, which leave the caller's process as they found it."""

import ctypes
import os
import platform
import random
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.version import VersionBase

from gpa.errors import UserError

_FORM = 'Nothing was run. Give each option as a string of its own, as name=value: gpa.train("seed=1", "scale=small").'
_ONE_AT_A_TIME = threading.RLock()  # Hydra and the random generators are the whole process's


def train(*options: str) -> Path:
    """Do what `gpa train` does with these options, in this process. Returns the run's folder, or the sweep's."""
    with _borrowed_process(options):
        from gpa.cli.train import call

        return call(options)


def evaluate(*options: str) -> Any:
    """Do what `gpa evaluate` does with these options. Returns what metrics.json holds; for a sweep, a list of those."""
    with _borrowed_process(options):
        from gpa.cli.evaluate import call

        return call(options)


@contextmanager
def _borrowed_process(options: Sequence[str]) -> Iterator[None]:
    """Set the process up as a command finds it, and afterwards put back all that a command or its imports change."""
    if not all(isinstance(option, str) for option in options):
        raise UserError(_FORM)
    with _ONE_AT_A_TIME, warnings.catch_warnings(), ExitStack() as stack:
        stack.callback(_restore_environment, dict(os.environ))
        stack.callback(setattr, sys, "argv", sys.argv)
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.enter_context(torch.random.fork_rng(range(torch.cuda.device_count()), device_type="cuda"))
        stack.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        stack.enter_context(_default_torch_modes())
        stack.enter_context(_own_hydra())
        os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
        import huggingface_hub.constants  # noqa: F401 (it reads that now, for good)

        try:
            yield
        except SystemExit as stop:
            if stop.code == 128 + signal.SIGINT:
                raise KeyboardInterrupt from None
            if stop.code in (0, 2):  # Hydra's parser has printed its help, or its complaint
                raise UserError(_FORM) from None
            raise stop.__cause__ or stop from None  # a signal that asks the process to end still ends it


@contextmanager
def _default_torch_modes() -> Iterator[None]:
    """Gradients on, float32 on the CPU, no autocast; and denormal numbers flushed, as the commands have them."""
    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if platform.libc_ver()[0] == "glibc" and hasattr(ctypes.CDLL(None), "omp_pause_resource_all"):
            stack.callback(_flush_denormals, bool(torch.tensor(1e-30) * 1e-10 == 0))
            _flush_denormals(True)
        yield


def _flush_denormals(on: bool) -> None:
    torch.set_flush_denormal(on)
    ctypes.CDLL(None).omp_pause_resource_all(1)  # ends OpenMP's threads; the next ones inherit this thread's mode


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Set aside the state of the caller's own Hydra app."""
    kinds, instances = (GlobalHydra, HydraConfig, JobRuntime, VersionBase), Singleton._instances
    callers: dict[type, Any] = {kind: instances.pop(kind) for kind in kinds if kind in instances}
    store = ConfigStore.instance()
    configs, store.repo = store.repo, {name: x for name, x in store.repo.items() if name.startswith(("hydra", "_"))}
    try:
        yield
    finally:
        store.repo = configs
        for kind in kinds:
            instances.pop(kind, None)
        instances.update(callers)


def _restore_environment(before: dict[str, str]) -> None:
    for name in os.environ.keys() - before.keys():
        del os.environ[name]
    os.environ.update(before)
