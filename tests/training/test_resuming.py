import os
import random
import shutil
import signal
import time

import pytest
import torch
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gpa.models.model_file import saved_step
from tests import datasets
from tests.runs import FULL, finish, gpa, last_checkpoint, logged_steps, read_log, start, wait_until

STEPS = 30
RUN = (
    "train",
    *FULL,
    f"trainer.max_steps={STEPS}",
    "trainer.save_every=4",
    "trainer.log_every=3",
    "trainer.mirror=true",
    "trainer.schedule=cosine",
    "trainer.warmup_steps=6",
)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("uninterrupted")
    assert finish(start(*RUN, f"run_dir={folder}")) == 0
    return folder


def assert_same_run(run, expected):
    torch.testing.assert_close(last_checkpoint(run), last_checkpoint(expected), rtol=0, atol=0)
    for name in ("model.safetensors", "best.safetensors"):
        torch.testing.assert_close(load_file(run / name), load_file(expected / name), rtol=0, atol=0)
    log = read_log(run)
    timed = dict.fromkeys(("seconds", "images_per_second", "loader_wait", "peak_memory"))
    assert [line | timed for line in log] == [line | timed for line in read_log(expected)]
    assert [line["seconds"] for line in log] == sorted(line["seconds"] for line in log)
    events = EventAccumulator(str(run / "tensorboard")).Reload().Scalars("loss/perceptual")
    assert [event.step for event in events] == [line["step"] for line in log]
    assert not list(run.rglob("*.partial"))


@pytest.mark.parametrize("workers", [0, 2])
def test_a_run_killed_at_random_moments_ends_the_same_bit_for_bit(workers, uninterrupted, tmp_path):
    words, rng = (*RUN, f"trainer.workers={workers}", f"run_dir={tmp_path}"), random.Random(workers)
    moments = [
        lambda: logged_steps(tmp_path) >= 1,
        writing := lambda: any(tmp_path.glob("checkpoints/.*.partial")),
        lambda: any(int(path.stem[5:]) >= 8 for path in tmp_path.glob("checkpoints/step-*")),  # before its model
        lambda: logged_steps(tmp_path) >= 7 and (time.sleep(rng.random() / 10) or True),
        lambda: any(tmp_path.glob(f"checkpoints/*{STEPS}.safetensors")),
    ]
    for moment in moments:
        wait_until(moment, process := start(*words), pause=0.0005 if moment is writing else 0.01)
        process.kill()
        process.join()
    assert finish(start(*words)) == 0
    assert_same_run(tmp_path, uninterrupted)
    assert len(list(tmp_path.glob("checkpoints/*"))) == 3


def test_signals_to_the_whole_job_save_and_exit(uninterrupted, tmp_path):
    words = *RUN, "trainer.workers=2", f"run_dir={tmp_path / 'run'}"
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
        lines, process = logged_steps(tmp_path / "run"), start(*words, output=tmp_path / "output")
        wait_until(lambda lines=lines: logged_steps(tmp_path / "run") > lines, process)
        os.killpg(process.pid, number)
        assert finish(process) == 128 + number
        step = saved_step(tmp_path / "run/model.safetensors")
        assert step >= read_log(tmp_path / "run")[-1]["step"]
        assert f"saved at step {step}." in (tmp_path / "output").read_text()
    assert "Traceback" not in (tmp_path / "output").read_text()
    assert finish(start(*words)) == 0
    assert_same_run(tmp_path / "run", uninterrupted)


def test_a_longer_budget_extends_a_run_with_its_loss_scale(tmp_path):
    for folder, budgets in (("whole", [5]), ("parts", [3, 5, 5])):
        for steps in budgets:
            words = "trainer.precision=fp16", f"trainer.max_steps={steps}", f"run_dir={tmp_path / folder}"
            assert gpa("train", *FULL, *words) is None
    whole, parts = (last_checkpoint(tmp_path / name) for name in ("whole", "parts"))
    torch.testing.assert_close(parts, whole, rtol=0, atol=0)
    assert whole["scaler.scale"] == 2 ** (16 - whole["scaler.skipped"]) < 2**16


@pytest.mark.parametrize("damage", [lambda data: data[:-100], lambda data: data[:-100] + bytes(100), lambda _: b""])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, uninterrupted, tmp_path):
    shutil.copytree(uninterrupted, tmp_path, dirs_exist_ok=True)
    newest = max(tmp_path.glob("checkpoints/*"))
    newest.write_bytes(damage(newest.read_bytes()))
    assert finish(start(*RUN, f"run_dir={tmp_path}", output=tmp_path / "output")) == 0
    assert "Falling back to step-000000028" in (tmp_path / "output").read_text()
    assert_same_run(tmp_path, uninterrupted)


def test_with_no_whole_checkpoint_the_run_is_not_started_afresh(uninterrupted, tmp_path):
    shutil.copytree(uninterrupted, tmp_path, dirs_exist_ok=True)
    for path in tmp_path.glob("checkpoints/*"):
        path.write_bytes(b"")
    assert "init_from=" in gpa(*RUN, f"run_dir={tmp_path}")
    assert read_log(tmp_path) == read_log(uninterrupted)


def test_data_may_move_but_not_be_swapped(tmp_path):
    for name, first in (("a", 0), ("b", 10)):
        datasets.write_patn(tmp_path / name, datasets.figures(first=first), "train")

    def train(data, steps):
        return gpa(
            "train", *FULL, f"data.root={tmp_path / data}", f"trainer.max_steps={steps}", f"run_dir={tmp_path / 'run'}"
        )

    assert train("a", 1) is None
    (tmp_path / "a").rename(tmp_path / "moved")
    assert train("moved", 2) is None
    assert "is other data" in train("b", 3)
    assert "moved" in (tmp_path / "run/config.yaml").read_text()


@pytest.mark.parametrize("origin", ["", "model.safetensors"])
def test_fine_tuning_starts_from_the_weights_at_step_zero(origin, uninterrupted, tmp_path):
    words = "train", *FULL, f"init_from={uninterrupted / origin}", "trainer.max_steps=1", "trainer.learning_rate=1e-9"
    assert "network, with model.channels=[8,8,8]:" in gpa(*words, "model.channels=[8,8,16]", f"run_dir={tmp_path}")
    assert gpa(*words, "attention=performer", f"run_dir={tmp_path}") is None
    before, after = last_checkpoint(uninterrupted), last_checkpoint(tmp_path)
    name = "target.encoder.stem.weight"
    torch.testing.assert_close(after[f"generator.{name}"], before[f"ema.{name}"])
    assert torch.allclose(after["discriminator.logit.weight"], before["discriminator.logit.weight"]) == (origin == "")
    assert [line["step"] for line in read_log(tmp_path)] == [1]


def test_fine_tuning_at_another_size_takes_the_generator_and_says_so(uninterrupted, tmp_path, capsys):
    words = f"init_from={uninterrupted}", "model.width=64", "trainer.max_steps=1", "trainer.learning_rate=1e-9"
    assert gpa("train", *FULL, *words, "recipe=plain", f"run_dir={tmp_path}") is None
    name = "target.encoder.stem.weight"
    expected = last_checkpoint(uninterrupted)[f"ema.{name}"]
    torch.testing.assert_close(last_checkpoint(tmp_path)[f"generator.{name}"], expected)
    notes = capsys.readouterr().err
    assert "does not fit (discriminator.hidden.weight" in notes
    assert "trained with model.width=32," in notes


def test_a_budget_lowered_below_a_stopped_run_finishes_it(tmp_path):
    words = "train", *FULL, "trainer.log_every=2", f"run_dir={tmp_path}"
    wait_until(lambda: logged_steps(tmp_path), process := start(*words))
    process.terminate()
    assert finish(process) == 143
    assert gpa(*words, "trainer.max_steps=1") is None
    assert read_log(tmp_path)[-1]["step"] == saved_step(tmp_path / "model.safetensors") > 1
