"""The terms that recipe=quick adds for photos."""

import pytest
import torch
from scipy.stats import pearsonr

from gpa.losses.contrast import Structure, Tone
from gpa.losses.sample import Sample
from gpa.training.checkpoints import state_of
from gpa.training.step import Trainer
from tests.runs import settings
from tests.training.test_as_on_a_gpu import BATCH, SMALL


def sample(output, target):
    return Sample(output, target, target, BATCH.target_pose, BATCH.target_pose)


def test_tone_sees_lost_contrast_and_neither_exposure_nor_arrangement():
    target = torch.randn(2, 3, 64, 64) * 0.4
    assert Tone()(sample(target.flip(2) + 0.3, target)).max() < 0.01
    # Between two centred normal distributions, the distance is the difference of their deviations.
    assert Tone()(sample(target / 4, target)).tolist() == pytest.approx([5 * 0.3] * 2, rel=0.02)


def test_structure_is_one_minus_the_correlation_where_the_contrast_is_equal():
    target = torch.randn(1, 1, 8, 8)
    output = target + torch.randn(1, 1, 8, 8)
    output = output * target.std() / output.std()
    expected = 1 - pearsonr(output.flatten(), target.flatten()).statistic
    assert Structure()(sample(output + 1, target)).item() == pytest.approx(3 * expected, abs=0.01)
    assert Structure()(sample(output / 3, target)) > Structure()(sample(output, target))


def test_the_market_recipe_runs_the_network_once_for_each_image_and_keeps_it_out_of_checkpoints(resnet18):
    run, passes = Trainer(settings("experiment=market", "scale=small", *SMALL, *resnet18), torch.device("cpu")), []
    run.distance.network.register_forward_hook(lambda *_: passes.append(1))
    losses = [run.step(BATCH, step) for step in range(12)]
    assert len(passes) == 2 * 12 and not any("distance" in name for name in state_of(run))
    assert set(losses[0]) == {"perceptual", "adversarial", "discriminator", "tone", "structure"}
    assert losses[-1]["perceptual"] < losses[0]["perceptual"] and run.health["real_logit"] > run.health["fake_logit"]


def test_the_market_recipe_has_the_same_gradients_in_micro_batches(resnet18):
    results = []
    for size in (1, 2):
        run = Trainer(
            settings("experiment=market", *SMALL, *resnet18, f"trainer.micro_batch={size}"), torch.device("cpu")
        )
        run.accumulate_gradients(BATCH, 5)
        results.append(torch.cat([x.grad.flatten() for network in run.networks.values() for x in network.parameters()]))
    assert (results[0] - results[1]).norm() < 1e-3 * results[0].norm()


def test_the_small_market_model_is_within_its_budget():
    options = settings("experiment=market", "scale=small", "perceptual=pyramid")
    count = sum(
        x.numel() for network in Trainer(options, torch.device("cpu")).networks.values() for x in network.parameters()
    )
    assert options.model.size == (64, 128) and count < 5e6
