from types import SimpleNamespace

import pytest
import torch

from gpa.data.batches import PairStream
from gpa.data.canvas import to_signed
from gpa.training.health import health_warnings
from gpa.training.step import Trainer
from tests.runs import FULL, gpa, read_log, settings
from tests.training.test_as_on_a_gpu import BATCH


def test_the_norms_and_the_logits_are_those_of_the_step():
    run = Trainer(settings(*FULL), torch.device("cpu"))
    real = run.networks["discriminator"](to_signed(BATCH.source), BATCH.source_pose).mean().item()
    run.step(BATCH, 1)
    assert run.health["real_logit"].item() == pytest.approx(real, abs=1e-5)
    for name, network in run.networks.items():
        norm = torch.cat([x.grad.flatten() for x in network.parameters()]).norm().item()
        assert run.health[f"{name}_gradient_norm"].item() == pytest.approx(norm, rel=1e-4)


def test_the_log_has_the_health_figures_and_a_slow_loader_is_named_once(tmp_path, monkeypatch, capsys):
    clock, batch = [0.0], PairStream.batch
    monkeypatch.setattr("gpa.training.loop.time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(PairStream, "batch", lambda *given: clock.__setitem__(0, clock[0] + 4) or batch(*given))
    assert gpa("train", *FULL, "trainer.max_steps=20", "trainer.log_every=10", f"run_dir={tmp_path}") is None
    line = read_log(tmp_path)[-1]
    assert (line["images_per_second"], line["loader_wait"]) == (0.5, 1)
    assert {"real_logit", "fake_logit", "generator_gradient_norm", "peak_memory"} <= set(line)
    assert capsys.readouterr().err.count("the loader is the bottleneck") == 1


def test_only_a_discriminator_that_has_won_is_named():
    assert not health_warnings({"real_logit": 9, "fake_logit": 7, "loader_wait": 0.1}, 50)
    far_apart = {"real_logit": 5, "fake_logit": -6}
    assert not health_warnings(far_apart | {"discriminator": 0.3}, 50)
    assert "discriminator has won" in health_warnings(far_apart | {"discriminator": 0.02}, 50)[""]


@pytest.mark.parametrize(("loss", "warnings"), [(0.4, 0), (0.02, 1)])
def test_the_runs_warning_heeds_the_discriminators_loss(loss, warnings, tmp_path, monkeypatch, capsys):
    def step(trainer, *_):
        trainer.health = {"real_logit": torch.tensor(5.0), "fake_logit": torch.tensor(-6.0)}
        return {"discriminator": torch.tensor(loss)}

    monkeypatch.setattr(Trainer, "step", step)
    assert gpa("train", *FULL, "trainer.max_steps=10", "trainer.log_every=10", f"run_dir={tmp_path}") is None
    assert capsys.readouterr().err.count("discriminator has won") == warnings


@pytest.mark.parametrize(
    ("step", "loss", "gap", "warns"), [(300, 1.41, 0.01, 1), (50, 1.41, 0.01, 0), (300, 1.2, 0.4, 0)]
)
def test_a_discriminator_that_stays_at_chance_is_named(step, loss, gap, warns):
    warnings = health_warnings({"step": step, "discriminator": loss, "real_logit": gap, "fake_logit": 0}, 50)
    assert ["is at chance" in text for text in warnings.values()] == [True] * warns


def test_a_run_says_so_when_its_discriminator_stays_at_chance(tmp_path, monkeypatch, capsys):
    def step(trainer, *_):
        trainer.health = {"real_logit": torch.tensor(0.0), "fake_logit": torch.tensor(0.0)}
        return {"discriminator": torch.tensor(1.39)}

    monkeypatch.setattr(Trainer, "step", step)
    assert gpa("train", *FULL, "trainer.max_steps=300", f"run_dir={tmp_path}") is None
    assert capsys.readouterr().err.count("discriminator is at chance") == 1
