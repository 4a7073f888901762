"""Each job of a sweep is its own run, and no model is trained twice."""

import os
from contextlib import suppress

import pytest
from submitit.core.utils import FailedJobError

from gpa.cli.hydra_app import compose_options, pasted
from tests.runs import TINY, gpa


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Runs a sweep without training. Returns the names of the folders in which its jobs would train."""

    def sweep(*words):
        jobs = []
        monkeypatch.setattr("gpa.cli.train._train", lambda settings, *_: jobs.append(settings.run_dir.name))
        assert gpa("train", *words, f"run_dir={tmp_path / 'runs'}") is None
        return jobs

    return sweep


def test_a_sweep_in_a_file_gives_each_job_a_folder_that_a_longer_budget_keeps(folders, tmp_path):
    (tmp_path / "sweep").mkdir()
    parameters = "{trainer.precision: 'fp32,bf16', trainer.log_every: 5}"
    text = f"# @package _global_\nhydra: {{mode: MULTIRUN, sweeper: {{params: {parameters}}}}}"
    (tmp_path / "sweep/mine.yaml").write_text(text)
    for steps in (1, 2):
        found = folders("--config-dir", tmp_path, "sweep=mine", f"trainer.max_steps={steps}")
        assert found == ["sweep=mine,trainer.precision=fp32", "sweep=mine,trainer.precision=bf16"]


def test_jobs_that_differ_only_in_an_option_without_effect_train_once(folders, tmp_path):
    expected = [f"attention.kappa={kappa},attention={kind}" for kappa, kind in ((2, "gpa"), (12, "gpa"), (2, "none"))]
    for steps in (1, 2):
        assert folders("-m", "attention=gpa,none", "attention.kappa=2,12", f"trainer.max_steps={steps}") == expected
    assert len(list(tmp_path.glob("runs/attention*"))) == 3


def test_hydras_own_names_for_the_jobs_are_honoured(folders):
    assert folders("-m", "seed=4,5", "hydra.sweep.subdir=${hydra.job.num}") == ["0", "1"]


def test_twins_in_folders_of_their_own_train_once_wherever_m_stands(folders):
    assert folders("attention=none", "-m", "attention.rank=4,8", "hydra.sweep.subdir=${attention.rank}/a") == ["a"]


def test_two_jobs_never_share_a_folder_that_the_user_named(tmp_path):
    words = "-m", *TINY, "trainer.max_steps=1,2", "hydra.sweep.subdir=seed${seed}", f"run_dir={tmp_path}"
    assert "holds the job with trainer.max_steps=1" in gpa("train", *words)
    assert [path.stem for path in tmp_path.glob("seed0/checkpoints/*")] == ["step-000000001"]
    assert "in a sweep run_dir" in gpa("train", "-m", "seed=0,1", f"hydra.run.dir={tmp_path}", f"run_dir={tmp_path}")


def test_a_single_run_refuses_an_option_without_effect_unless_it_names_the_switch(folders):
    assert "attention.rank has no effect, since attention.kind is gpa" in gpa("train", "attention.rank=4")
    assert folders("attention=none", "attention.kappa=4") == ["runs"]


@pytest.mark.parametrize(
    "words",
    [
        "experiment=distortion perceptual=resnet18 perceptual.pixels=3",
        "experiment=distortion recipe=quick trainer.discriminator_learning_rate=0.1",
        "experiment=market trainer.affine_share=0 loss.affine_noise=0.1",
    ],
)
def test_a_recipes_terms_or_a_choice_of_the_same_name_do_not_hide_an_option_without_effect(folders, words):
    assert f"{words.split()[-1].partition('=')[0]} has no effect" in gpa("train", *words.split())


@pytest.mark.parametrize("name", ["attention=gpa,seed=0", "model.channels=[8,8]", "my photos (été)", "a,b", "it's"])
def test_a_path_works_as_it_is_printed(name, tmp_path):
    (path := tmp_path / name).mkdir()
    options = compose_options("evaluate", [f"checkpoint={path}", f"out={tmp_path}/seed=0/new"])
    assert (options["checkpoint"], options["out"]) == (str(path), f"{tmp_path}/seed=0/new")


def test_several_printed_paths_are_a_sweep(tmp_path):
    for path in (paths := [tmp_path / "a=1,b=2", tmp_path / "a=3,b=4"]):
        path.mkdir()
    assert pasted(f"checkpoint={paths[0]},{paths[1]}") == f"checkpoint='{paths[0]}','{paths[1]}'"


def test_local_jobs_take_the_users_gpus_in_turn(tmp_path, monkeypatch):
    seen = []
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "2,3")
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "local")  # as in the processes that cluster=local starts
    monkeypatch.setattr("gpa.cli.train._train", lambda *_: seen.append(os.environ["CUDA_VISIBLE_DEVICES"]))
    assert gpa("train", "-m", "seed=0,1,2", f"run_dir={tmp_path}") is None
    assert seen == ["2", "3", "2"]


def test_a_slurm_job_hands_its_cores_on_to_srun(tmp_path, monkeypatch):
    for name in ("sbatch", "srun"):  # they keep the job's script, and refuse it
        (tmp_path / name).write_text(f'#!/bin/sh\ncp "$1" {tmp_path}/script\nexit 1')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    with suppress(FailedJobError):
        gpa("train", "cluster=slurm", f"run_dir={tmp_path / 'runs'}")
    before_srun, _ = (tmp_path / "script").read_text().split("\nsrun ")
    assert "--cpus-per-task=8" in before_srun and "export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK" in before_srun
