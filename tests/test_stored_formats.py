"""tests/stored/vN holds what a release with those format versions wrote, from the synthetic figures. Never edit it."""

import json
import pickle
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from gpa.data import read_pairs
from gpa.data.figures import figure_split
from gpa.evaluation.outputs import generate
from gpa.models.model_file import load_model
from tests.runs import ROOT, gpa, read_log

WORDS = (
    "guide=none",
    "model.height=16",
    "model.width=16",
    "model.channels=[4,4]",
    "attention.full_size=8",
    "loss.adversarial=1",
)


@pytest.fixture
def stored(request, tmp_path):
    """Version 1, which has every format, unless the test asks for another."""
    return shutil.copytree(ROOT / "tests/stored" / getattr(request, "param", "v1"), tmp_path / "stored")


@pytest.mark.parametrize(
    ("stored", "model", "picture"),
    [("v1", "run/model", "output"), ("v1", "guided", "guided"), ("v2", "run/model", "output")],
    indirect=["stored"],
)
def test_a_model_draws_what_it_drew(model, picture, stored):
    pair = figure_split("test", (16, 16)).pairs[0]
    (output,) = generate(load_model(stored / f"{model}.safetensors")[0], [pair], 1)
    assert np.abs(np.asarray(output, int) - Image.open(stored / f"{picture}.png")).max() <= 1


def test_a_run_is_reported_and_resumes(stored, capsys):
    assert gpa("report", stored / "run", "-o", stored / "report") is None
    assert f"{json.loads((stored / 'run/metrics.json').read_text())['l1']:.4f}" in capsys.readouterr().out
    assert gpa("train", *WORDS, "trainer.max_steps=21", "trainer.precision=fp32", f"run_dir={stored / 'run'}") is None
    last = read_log(stored / "run")[-1]
    assert (last["step"], last["perceptual"]) == (
        21,
        pytest.approx(json.loads((stored / "next.json").read_text()), rel=1e-3),
    )


@pytest.mark.parametrize("stored", ["v2"], indirect=True)
def test_a_run_resumes_from_the_options_in_its_checkpoint(stored):
    (stored / "run/config.yaml").unlink()
    assert gpa("train", "trainer.max_steps=21", f"run_dir={stored / 'run'}") is None
    expected = json.loads((stored / "next.json").read_text())
    assert read_log(stored / "run")[-1]["perceptual"] == pytest.approx(expected, rel=1e-3)


def test_imported_videos_open_with_the_same_test_pairs(stored):
    pairs = read_pairs(stored / "videos", "test")
    assert [[x.source.stem, x.target.stem] for x in pairs] == json.loads((stored / "pairs.json").read_text())
    assert pairs[0].source.image().size == (16, 32) and pairs[0].source.pose[:, 2].all()


def test_a_study_is_scored(stored, capsys):
    assert gpa("study", "score", stored / "study.key.json", stored / "answers.csv") is None
    assert capsys.readouterr().out.splitlines()[-1].split()[1::5] == ["0.000", "1.000"]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


@pytest.mark.parametrize("name", ["model.safetensors", "checkpoints/step-000000020.safetensors"])
def test_newer_foreign_and_cut_off_files_get_a_message_and_run_no_code(name, stored):
    path, whole = stored / "run" / name, (stored / "run" / name).read_bytes()
    with safe_open(path, "pt") as file:
        tensors, metadata = {key: x.clone() for key, x in load_file(path).items()}, file.metadata()
    faults = [
        (lambda: save_file(tensors, path, metadata | {"format_version": "99"}), "Upgrade gpa"),
        (lambda: save_file({"x": torch.ones(1)}, path), "this is not a gpa"),
        (lambda: path.write_bytes(whole[: len(whole) // 2]), "cut off"),
        (lambda: path.write_bytes(pickle.dumps(Trap(stored / "ran"))), "of another kind"),
    ]
    for fault, message in faults:
        fault()
        words = ("train", *WORDS, f"run_dir={stored / 'run'}") if "step" in name else ("evaluate", f"checkpoint={path}")
        assert message in gpa(*words)
    assert not (stored / "ran").exists()
