"""A model small enough to train in a test, and ways to run the commands."""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from unittest.mock import patch

from hydra._internal.hydra import Hydra
from safetensors.torch import load_file

from gpa.cli.main import main
from gpa.cli.train import compose_settings
from tests import caches  # noqa: F401

ROOT = Path(__file__).parents[1]
TINY = (
    "guide=none",
    "data.root=builtin:figures",
    "model.height=32",
    "model.width=32",
    "model.channels=[8,8,8]",
    "attention.full_size=8",
    "trainer.batch_size=2",
    "trainer.precision=fp32",
    "validation.max_pairs=2",
)


FULL = (*TINY, "loss.adversarial=1", "loss.r1_every=2")  # all three losses

# Forked from a server that has imported everything, a command starts in a moment.
_PROCESSES = multiprocessing.get_context("forkserver")
_PROCESSES.set_forkserver_preload(["tests.runs", "gpa.training.loop", "torch._dynamo"])


@cache  # composing takes longer than a tiny step
def settings(*overrides):
    return compose_settings(overrides)


def gpa(*words):
    """Run the command in this process. Returns its error message or exit status, or None on success."""
    before, sys.argv = sys.argv, ["gpa", *map(str, words)]
    try:
        with patch("gpa.cli.train.tune_process"), _known_mode(words):  # flushing denormals would reach later tests
            main()
    except SystemExit as stop:
        return stop.code or None
    finally:
        sys.argv = before


def _known_mode(words):
    """Hydra composes a command once more, only to learn whether its config asks for a sweep."""
    may_sweep = any(str(word).lstrip("+").startswith(("sweep", "cluster", "hydra")) for word in words)
    return nullcontext() if may_sweep else patch.object(Hydra, "get_mode", return_value=None)


def start(*words, output=os.devnull, limits=None):
    """The command in a process group of its own, under the resource `limits`. Its messages go to `output`."""
    process = _PROCESSES.Process(target=_run, args=(words, output, limits or {}))
    process.start()
    return process


def _run(words, output, limits):
    os.setsid()
    multiprocessing.set_start_method("fork", force=True)  # as a command on Linux has it, for its loader processes
    os.dup2(os.open(output, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    for limit, value in limits.items():
        resource.setrlimit(limit, (value, value))
    sys.argv = ["gpa", *map(str, words)]
    main()


def finish(process, seconds=120):
    process.join(seconds)
    process.kill()
    return process.exitcode


def wait_until(condition, process, pause=0.01):
    deadline = time.monotonic() + 120
    while not condition():
        assert (process.is_alive() or condition()) and time.monotonic() < deadline
        time.sleep(pause)


def logged_steps(run):
    return (run / "log.jsonl").read_bytes().count(b"\n") if (run / "log.jsonl").exists() else 0


def last_checkpoint(run):
    return load_file(max(run.glob("checkpoints/*.safetensors")))


def python(*words, cwd=ROOT, **options):
    return subprocess.run([sys.executable, *map(str, words)], cwd=cwd, capture_output=True, text=True, **options)


def read_log(run):
    return [json.loads(line) for line in (run / "log.jsonl").read_text().splitlines()]
