"""tests/stored/v1/gradients.json holds what the first release computed with this file's `fingerprint`."""

import json

import pytest
import torch

from gpa.data.batches import PairStream
from gpa.data.figures import figure_split
from gpa.training.step import Trainer
from tests.runs import ROOT, settings

SMALL = "scale=small", "perceptual=pyramid", "trainer.precision=fp32", "trainer.device=cpu", "trainer.batch_size=2"


def fingerprint(*words):
    """For each parameter of both networks, its gradient's norm and its product with a fixed direction of length 1."""
    trainer = Trainer(settings(*SMALL, *words), torch.device("cpu"))
    trainer.accumulate_gradients(PairStream(figure_split("test", (64, 64)), (64, 64), 2, 0, 0.15, False).batch(0), 0)
    found = {}
    for network in ("generator", "discriminator"):
        for name, x in trainer.networks[network].named_parameters(network):
            gradient = x.grad.flatten().double()
            direction = torch.arange(len(gradient)).double().cos()
            found[name] = [float(f"{x:.6g}") for x in (gradient.norm(), gradient @ direction / direction.norm())]
    return found


@pytest.mark.parametrize("experiment", ["pivot", "guided"])
def test_the_same_seed_gives_the_first_releases_gradients(experiment):
    expected = json.loads((ROOT / "tests/stored/v1/gradients.json").read_text())[experiment]
    found = fingerprint(f"experiment={experiment}", "recipe=plain")
    assert found.keys() == expected.keys()
    for name, (norm, product) in expected.items():
        assert found[name] == pytest.approx([norm, product], abs=2e-3 * norm + 1e-7), name
