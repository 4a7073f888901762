import json

import pytest

from gpa.models.model_file import saved_step
from tests.runs import TINY, gpa, read_log, settings

SCRIPTED = """
import torch

class Scripted:
    higher_is_better = True
    values = iter([0, 1, 1, 5, 5])  # the trial, then two pairs at each validation

    def __call__(self, sample):
        return torch.full((len(sample.output),), next(self.values))

class Flat:
    def __call__(self, sample):
        return sample.output
"""


@pytest.fixture
def train(tmp_path, monkeypatch):
    (tmp_path / "scripted.py").write_text(SCRIPTED)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return lambda *words: gpa("train", *TINY, "trainer.save_every=1", f"run_dir={tmp_path / 'run'}", *words)


def test_a_users_metric_chooses_the_best_model_in_its_own_direction_also_after_resuming(train, tmp_path):
    words = "+validation.extra_metrics.mine={_target_:scripted.Scripted}", "validation.best=mine"
    assert train(*words, "trainer.max_steps=2") is None
    import scripted

    scripted.Scripted.values = iter([0, 3, 3])
    assert train(*words, "trainer.max_steps=3") is None
    assert [line["validation_mine"] for line in read_log(tmp_path / "run")] == [1, 5, 3]
    assert saved_step(tmp_path / "run/best.safetensors") == 2


def test_the_logged_scores_and_baselines_are_those_of_an_evaluation(train, tmp_path):
    names = "metrics=[psnr,mask_ssim,test_loss]"
    assert train(f"validation.{names}", "validation.best=psnr", "trainer.max_steps=1") is None
    assert gpa("evaluate", f"checkpoint={tmp_path / 'run'}", "split=validation", names, f"out={tmp_path}") is None
    report, (line,) = json.loads((tmp_path / "metrics.json").read_text()), read_log(tmp_path / "run")
    for name in ("psnr", "mask_ssim", "test_loss"):
        expected = [report[name], *(report["baselines"][row][name] for row in ("copy_source", "blank"))]
        logged = [line[f"validation_{name}{row}"] for row in ("", "_copy_source", "_blank")]
        assert logged == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("validation.best=mse", "validation.best=mse is not possible"),
        ("validation.best=dino_kid", "validation.weights.dinov2=FILE"),
        ("+validation.extra_metrics.mine={_target_:scripted.Flat}", "one value for each image"),
    ],
)
def test_a_metric_that_cannot_be_scored_stops_the_run_before_its_first_step(word, message, train, offline, tmp_path):
    assert message in train(word, "trainer.max_steps=1")
    assert not (tmp_path / "run/log.jsonl").exists()


def test_the_high_resolution_architecture_has_the_benchmarks_canvas():
    assert settings("experiment=pivot", "architecture=highres").model.size == (352, 512)
