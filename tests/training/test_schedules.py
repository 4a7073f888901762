from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.optim.lr_scheduler import CosineAnnealingLR, LinearLR

from gpa.training.optimisers import rate_factor
from gpa.training.step import Trainer
from tests.runs import FULL, TINY, gpa, read_log, settings
from tests.training.test_step import BATCH

OPTIONS = settings("trainer.max_steps=20").trainer


def factors(**changes):
    options = replace(OPTIONS, **changes)
    return [rate_factor(options, step, 0) for step in range(20)]


@pytest.mark.parametrize(
    ("changes", "peer"),
    [
        ({"schedule": "linear"}, lambda x: LinearLR(x, 1, 0, 20)),
        ({"schedule": "cosine"}, lambda x: CosineAnnealingLR(x, 20)),
        ({"schedule": "cosine", "max_steps": None, "max_images": 80}, lambda x: CosineAnnealingLR(x, 20)),
        ({"warmup_steps": 5}, lambda x: LinearLR(x, 1 / 5, 1, 4)),
    ],
)
def test_schedules_are_those_of_torch(changes, peer):
    scheduler, expected = peer(optimiser := torch.optim.SGD([torch.zeros(1)], 1.0)), []
    for _ in range(20):
        expected += scheduler.get_last_lr()
        optimiser.step(), scheduler.step()
    assert factors(**changes) == pytest.approx(expected)


@given(st.sampled_from(["linear", "cosine"]), st.integers(1, 20))
def test_the_rate_holds_until_its_share_of_the_budget_and_then_falls_but_not_to_zero(schedule, falling):
    found = factors(schedule=schedule, decay_share=falling / 20)
    assert found[: 21 - falling] == pytest.approx([1] * (21 - falling))
    assert all(a > b > 0 for a, b in zip(found[20 - falling :], found[21 - falling :], strict=False))


def test_a_budget_in_hours_schedules_by_the_time_spent():
    assert rate_factor(replace(OPTIONS, schedule="linear", max_steps=None, max_hours=1), 7, 900) == 0.75


@pytest.mark.parametrize(("own", "expected"), [("null", 0.004), ("0.001", 0.001)])
def test_adams_first_step_moves_each_network_by_its_own_rate(own, expected):
    rates = "trainer.learning_rate=0.004", f"trainer.discriminator_learning_rate={own}", "trainer.warmup_steps=2"
    trainer = Trainer(settings(*FULL, *rates), torch.device("cpu"))
    biases = [trainer.generator.to_rgb[0].conv.bias, trainer.networks["discriminator"].hidden.bias]
    trainer.step(BATCH, 0)
    assert [x.abs().max().item() for x in biases] == pytest.approx([0.004 / 2, expected / 2], rel=1e-3)


def test_the_image_budget_ends_a_run(tmp_path):
    assert gpa("train", *TINY, "trainer.max_images=5", f"run_dir={tmp_path}") is None
    assert read_log(tmp_path)[-1]["images"] == 6
