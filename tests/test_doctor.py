import json
import os
import shutil
import signal
import socket
import sys

import pytest
import torch

from gpa.attention import native
from gpa.doctor import examination, machine
from gpa.models.ops import native as native_layers
from gpa.training.step import Trainer
from tests.runs import FULL, gpa


@pytest.fixture
def doctor(tmp_path, capfd, monkeypatch):
    """Runs the command, and checks that it leaves nothing behind and prints no traceback."""
    monkeypatch.setattr(examination, "_MOST_STEPS", 2)

    def run(*words):
        status = gpa("doctor", "--json", *FULL, f"run_dir={tmp_path / 'new/run'}", *words)
        out, err = capfd.readouterr()
        report = json.loads(out)
        assert not list(tmp_path.iterdir()) and "Traceback" not in out + err and report["ok"] == (status is None)
        return report

    return run


def failure(report):
    (failed,) = [check for check in report["checks"] if check["status"] == "failed"]
    return f"{failed['name']}: {failed['detail']}"


def test_a_sound_run_passes_with_its_figures(doctor):
    report = doctor("trainer.max_steps=null", "trainer.max_hours=2")
    assert report["ok"] and "R1 included" in json.dumps(report) and report["machine"]["torch"] in torch.__version__
    assert report["budget_images"] == pytest.approx(2 * 3600 / report["seconds_per_step"] * 2, abs=2)
    # Four checkpoints hold at least the weights, their average and Adam's two moments.
    assert report["disk_needed"] > 4 * 4 * 4 * report["parameters"] and report["peak_memory"] > 1e8


@pytest.mark.parametrize(
    ("module", "name", "spoil", "message"),
    [
        (native, "forward", lambda out: out * 1.01, "kernel differs from the oracle at 8 px: the output"),
        (native, "backward", lambda x: (x[0], x[1].flip(2), x[2]), "dk is off"),
        (native, "route", lambda routes: routes.flip(2), "it picks other keys"),
        (native_layers, "layer_forward", lambda out: out + 0.01, "The convolution kernel differs"),
    ],
)
def test_a_broken_kernel_is_named(module, name, spoil, message, doctor, monkeypatch):
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: spoil(right(*arguments)))
    assert message in failure(doctor())


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda *_: torch.empty(2**50), "steps: The run is out of memory"),
        (lambda *_: os.kill(os.getpid(), signal.SIGKILL), "steps: The process was killed"),
    ],
)
def test_too_little_memory_gets_its_remedy(fault, message, doctor, monkeypatch):
    monkeypatch.setattr(Trainer, "step", fault)
    assert (found := failure(doctor())).startswith(message) and "trainer.micro_batch=1" in found


def test_a_full_disk_missing_weights_and_wrong_options_are_named(doctor, offline, monkeypatch):
    assert "gpa weights download vgg" in failure(doctor("perceptual=vgg"))
    assert "Did you mean trainer.batch_size" in failure(doctor("trainer.batchsize=2"))
    assert failure(doctor("data.root=absent")).startswith("data: absent: there is no such folder")
    monkeypatch.setattr(shutil, "disk_usage", lambda path, real=shutil.disk_usage: real(path)._replace(free=1000))
    assert "is too full" in failure(doctor())


def test_a_logger_that_cannot_be_imported_is_named(doctor):
    assert "absent.Logger cannot be imported" in failure(doctor("+loggers.mine={_target_:absent.Logger}"))


def test_an_unreachable_peer_is_named(doctor, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name, value in {
            "RANK": 1,
            "WORLD_SIZE": 2,
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": closed.getsockname()[1],
        }.items():
            monkeypatch.setenv(name, str(value))
        assert "could not meet at 127.0.0.1" in failure(doctor("--wait", "1"))


def test_two_releases_of_opencv_and_missing_system_libraries_get_a_warning(doctor, monkeypatch):
    monkeypatch.setattr(machine, "version", lambda name: "4.9" if "contrib" in name else "5.1")
    monkeypatch.setattr(machine, "find_spec", bool)
    monkeypatch.setattr(machine, "find_library", lambda name: None if name == "GL" else name)
    monkeypatch.setattr(sys, "platform", "linux")
    (check,) = [check for check in doctor()["checks"] if check["name"] == "photos"]
    assert check["status"] == "warning" and "opencv-contrib-python 4.9" in check["detail"]
    assert "Install libgl1." in check["detail"]
