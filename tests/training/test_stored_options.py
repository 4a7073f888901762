"""A resumed run keeps each option that the command does not name, whatever has become of the defaults."""

import json
import shutil

import pytest
import yaml
from safetensors.torch import load_file

from gpa.training.run_folder import read_config
from tests.runs import ROOT, TINY, gpa, read_log
from tests.test_stored_formats import WORDS


@pytest.fixture
def later_release(tmp_path):
    """Hydra's flags for a copy of the configs in which defaults have changed, in the main file and in groups'."""
    configs = shutil.copytree(ROOT / "configs", tmp_path / "configs")
    changes = {
        "train.yaml": ("r1_gamma: auto", "r1_gamma: 1.0"),
        "experiment/demo.yaml": ("batch_size: 4", "batch_size: 5\n  schedule: cosine"),
        "architecture/square.yaml": ("${scale.square.kappa}", "3"),
        "scale/small.yaml": ("rank: 48", "rank: 7"),
    }
    for name, (old, new) in changes.items():
        text = (configs / name).read_text()
        assert old in text
        (configs / name).write_text(text.replace(old, new))
    return "--config-path", configs


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert gpa("train", *TINY, "trainer.max_steps=1", "loss.affine_noise=0.1", f"run_dir={folder}") is None
    return folder


@pytest.fixture
def run(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run")


def test_a_released_run_resumes_with_its_own_command_after_defaults_have_changed(later_release, tmp_path, capsys):
    run = shutil.copytree(ROOT / "tests/stored/v1/run", tmp_path / "run")
    words = "experiment=demo", "scale=small", *WORDS, "trainer.max_steps=21", "trainer.precision=fp32"
    assert gpa("train", *later_release, *words, f"run_dir={run}") is None
    expected = json.loads((ROOT / "tests/stored/v1/next.json").read_text())
    assert read_log(run)[-1]["perceptual"] == pytest.approx(expected, rel=1e-3)
    config = read_config(run)
    assert (config["loss"]["r1_gamma"], config["attention"]["rank"], config["trainer"]["schedule"]) == (
        10,
        48,
        "constant",
    )
    assert "keeps its own attention.kappa=12" in capsys.readouterr().err


def test_the_folder_and_a_budget_are_enough_to_resume(run):
    before = read_config(run)
    assert gpa("train", "trainer.max_steps=2", f"run_dir={run}") is None
    assert read_config(run) == before | {"run_dir": str(run), "trainer": before["trainer"] | {"max_steps": 2}}


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("loss.affine_noise=0.15", "loss.affine_noise=0.1 (now 0.15)"),  # the default, but named
        ("attention=nystrom", "attention.kind=gpa (now nystrom)"),
        ("experiment=distortion", "trainer.unpaired=False (now True)"),
        ("scale.rank=5", "attention.rank=48 (now 5)"),
        ("+loss.terms.a={_target_:gpa.losses.perceptual.Perceptual,weight:1}", "loss.terms.a.weight=None (now 1)"),
    ],
)
def test_another_option_is_refused_by_name_even_without_the_config_file(word, message, run):
    (run / "config.yaml").unlink()
    assert message in gpa("train", *TINY, word, f"run_dir={run}")


def test_an_edited_config_file_does_not_alter_what_the_run_trains(run):
    config = yaml.safe_load((run / "config.yaml").read_text())
    (run / "config.yaml").write_text(yaml.safe_dump(config | {"seed": 5}))
    assert "seed=0 (now 5)" in gpa("train", "seed=5", f"run_dir={run}")


def test_a_released_run_without_its_config_file_is_not_resumed_blindly(tmp_path):
    run = shutil.copytree(ROOT / "tests/stored/v1/run", tmp_path / "run")
    (run / "config.yaml").unlink()
    assert "has lost its config.yaml" in gpa("train", *WORDS, f"run_dir={run}")


def test_a_rate_changed_by_name_takes_effect_and_stays(run):
    assert gpa("train", "trainer.max_steps=2", "trainer.learning_rate=1e-30", f"run_dir={run}") is None
    assert gpa("train", "trainer.max_steps=3", f"run_dir={run}") is None
    weights = [load_file(path)["generator.target.encoder.stem.weight"] for path in sorted(run.glob("checkpoints/*"))]
    assert len(weights) == 3 and weights[0].equal(weights[2])


@pytest.mark.parametrize(("word", "message"), [("attention=nystrom", "kind=gpa (now"), ("scale=paper", "rank=48 (now")])
def test_a_run_without_a_record_of_its_choices_refuses_another_one_too(word, message, tmp_path):
    run = shutil.copytree(ROOT / "tests/stored/v1/run", tmp_path / "run")
    assert message in gpa("train", *WORDS, word, f"run_dir={run}")


@pytest.mark.parametrize(("word", "refusal"), [("experiment=pivot", None), ("recipe=paper", "model.twin_start=False")])
def test_a_run_from_before_the_recipes_keeps_its_choices_under_the_papers_experiment(word, refusal, tmp_path):
    words = "train", "experiment=pivot", "scale=small", "perceptual=pyramid", "data.root=builtin:figures", *TINY
    assert gpa(*words, "recipe=plain", "trainer.max_steps=1", f"run_dir={tmp_path}") is None
    message = gpa(*words, word, "trainer.max_steps=2", f"run_dir={tmp_path}")
    assert refusal in message if refusal else message is None
    assert not read_config(tmp_path)["model"]["twin_start"]
