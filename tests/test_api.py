"""gpa.train and gpa.evaluate, called from a program that has state of its own."""

import json
import logging
import os
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import gpa
from tests import runs

QUICK = (*runs.TINY, "trainer.max_steps=2")
CALLER = """
import logging, os, random, signal, sys, warnings
import hydra, numpy, torch
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
import gpa

class Noisy(torch.nn.Module):
    def forward(self, sample):
        return sample.output.mean((1, 2, 3)) * random.random() * numpy.random.rand()

def state():
    loggers = logging.getLogger(), logging.getLogger("gpa")
    return {
        "random": (random.getstate(), numpy.random.get_state()[1:3].__repr__(), torch.get_rng_state().tolist()),
        "torch": (torch.get_num_threads(), torch.is_grad_enabled(), torch.get_default_dtype()),
        "denormals": int((torch.full([500_000], 1e-30, dtype=torch.float32) * 1e-10).count_nonzero()),
        "signals": [signal.getsignal(x) for x in signal.Signals],
        "logging": [(x.level, x.propagate, list(x.handlers)) for x in loggers],
        "warnings": list(warnings.filters),
        "process": (os.getcwd(), dict(os.environ), list(sys.argv)),
        "hydra": (HydraConfig.get().job.name, hydra.compose("train"), hydra.version.getbase()),
    }

ConfigStore.instance().store("train", {"own": 1})

@hydra.main(None, "train", version_base="1.2")
def main(config):
    torch.set_num_threads(2)
    torch.set_grad_enabled(False)
    torch.set_default_dtype(torch.float64)
    signal.signal(signal.SIGTERM, print)
    before = state()
    run = gpa.train(*OPTIONS, "+loss.terms.own={_target_:__main__.Noisy,weight:1}")
    scores = gpa.evaluate(f"checkpoint={run}", "metrics=[l1]", "max_pairs=2")
    print("changed:", [name for name, x in state().items() if x != before[name]], scores["pairs"], before["denormals"])
"""


def weights(run):
    return {name: x.tolist() for name, x in load_file(run / "model.safetensors").items()}


def test_a_callers_hydra_app_keeps_its_state_and_lends_its_classes(tmp_path):
    (tmp_path / "app.py").write_text(f"{CALLER}\nOPTIONS = {QUICK}\nmain()")
    environment = {name: x for name, x in os.environ.items() if not name.startswith(("HF_HUB_", "HYDRA"))}
    done = runs.python(
        "app.py", cwd=tmp_path, env=environment | {"PYTHONPATH": str(runs.ROOT), "OMP_WAIT_POLICY": "passive"}
    )
    assert "changed: [] 2 500000" in done.stdout, done.stdout + done.stderr
    assert "Warning" not in done.stderr
    assert "own" in runs.read_log(*tmp_path.glob("runs/*"))[-1]


def test_calls_from_threads_and_under_any_mode_train_the_commands_weights(tmp_path):
    def train(name):
        with torch.inference_mode(), torch.autocast("cpu"), torch.device("meta"):
            return gpa.train(*QUICK, f"run_dir={tmp_path / name}")

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(train, "ab")
    assert runs.gpa("train", *QUICK, f"run_dir={tmp_path / 'command'}") is None
    assert (first, second) == (tmp_path / "a", tmp_path / "b")
    assert weights(first) == weights(second) == weights(tmp_path / "command")


def test_a_sweep_returns_its_folder_and_its_scores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sweep = gpa.train(*QUICK, "-m", "seed=0,1")
    jobs = sorted(x.parent for x in sweep.glob("*seed*/model.safetensors"))
    assert sweep.parent == tmp_path / "runs" and len(jobs) == 2
    scores = gpa.evaluate("-m", f"checkpoint={jobs[0]},{jobs[1]}", "metrics=[l1]", "max_pairs=2")
    assert scores == [json.loads((job / "metrics.json").read_text()) for job in jobs]
    with pytest.raises(gpa.UserError, match=re.escape(f"such as {jobs[0]}.")):
        gpa.load(sweep)


def test_the_command_still_shows_its_config(capsys):
    assert runs.gpa("train", "seed=7", "--cfg", "job") is None
    assert "seed: 7" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("function", "words", "message"),
    [
        ("train", ["trainer.max_stps=1"], "trainer.max_steps"),
        ("train", ["--seed", "1"], "name=value"),
        ("train", ["seed=1 scale=small"], "name=value"),
        ("train", [["seed=1"]], "name=value"),
        ("train", ["--cfg", "job"], "Nothing was run"),
        ("evaluate", ["checkpoint=absent"], "absent"),
        ("evaluate", ["checkpoint=~/absent"], re.escape(str(Path.home() / "absent"))),
    ],
)
def test_a_mistake_is_an_exception(function, words, message):
    before = list(sys.argv), logging.getLogger("gpa").level
    with pytest.raises(gpa.UserError, match=message):
        getattr(gpa, function)(*words)
    assert (sys.argv, logging.getLogger("gpa").level) == before


class Interrupting:
    def add_numbers(self, step, numbers):
        if step == 1:
            signal.raise_signal(signal.SIGINT)


def test_an_interrupt_saves_and_the_same_call_resumes(tmp_path):
    logger = "+loggers.stop._target_=tests.test_api.Interrupting"
    words = *runs.TINY, "trainer.max_steps=3", "trainer.log_every=1", logger, f"run_dir={tmp_path}"
    with pytest.raises(KeyboardInterrupt):
        gpa.train(*words)
    assert runs.logged_steps(tmp_path) == 2
    assert runs.logged_steps(gpa.train(*words)) == 3
