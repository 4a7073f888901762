"""Muon against a plain reference, and each group's own learning rate."""

import pytest
import torch

from gpa.errors import UserError
from gpa.training.optimisers import is_filter, make_optimiser, orthogonalise
from gpa.training.step import Trainer
from tests.runs import FULL, settings
from tests.training.test_step import BATCH


def test_the_direction_keeps_the_singular_vectors_and_levels_the_values():
    left, _, right = torch.linalg.svd(torch.randn(16, 144), full_matrices=False)
    found = left.T @ orthogonalise((left * torch.logspace(0, -2, 16) @ right)[None])[0] @ right.T
    torch.testing.assert_close(found, torch.eye(16), rtol=0.6, atol=0.02)


def polar_express(matrix):
    """The first four of Amsel et al.'s polynomials, applied to the singular values themselves."""
    left, values, right = torch.linalg.svd(matrix.double(), full_matrices=False)
    x = values / (1.01 * values.norm())
    for a, b, c in [
        (8.2051, -22.9019, 16.4607),
        (4.0669, -2.8612, 0.5184),
        (3.9096, -2.8234, 0.525),
        (3.2856, -2.4153, 0.4853),
    ]:
        x = a * x + b * x**3 + c * x**5
    return (left * x @ right).float()


def test_the_update_momentum_decay_unscaling_and_skipping_are_those_of_a_plain_reference():
    layer, options = (
        torch.nn.Conv2d(8, 12, 3),
        settings("trainer.optimiser=muon", "trainer.muon_learning_rate=0.5").trainer,
    )
    muon = make_optimiser(layer, options, 0.01, muon=True)
    for group in muon.param_groups:
        group["lr"] = group["initial_lr"]
    weight, momentum, bias = layer.weight.detach().clone(), 0, layer.bias.detach().clone().requires_grad_()
    adam = torch.optim.Adam([bias], 0.01, options.betas)
    for skipped in (False, True, False, False):
        gradient, bias.grad = torch.randn_like(weight), torch.randn_like(bias)
        layer.weight.grad, layer.bias.grad = gradient * (torch.nan if skipped else 64), bias.grad * 64
        vars(muon).update(grad_scale=torch.tensor(64.0), found_inf=torch.tensor(float(skipped)))
        muon.step()
        if not skipped:
            momentum = 0.92 * momentum + 0.08 * gradient
            direction = polar_express((0.08 * gradient + 0.92 * momentum).flatten(1)).view_as(weight)
            weight = weight * (1 - 0.5 * 0.02) - 0.5 * 0.4 * 72**0.5 * direction
            adam.step()
        torch.testing.assert_close((layer.weight, layer.bias), (weight, bias), atol=1e-3, rtol=0)
    torch.testing.assert_close(muon.state[layer.weight]["exp_avg"], momentum)


def test_filters_of_one_shape_each_take_their_own_step():
    layers = torch.nn.ModuleList(torch.nn.Conv2d(*x, 3) for x in ((8, 12), (12, 8), (8, 12), (8, 12)))
    layers.to(memory_format=torch.channels_last)
    muon, expected = make_optimiser(layers, settings("trainer.optimiser=muon").trainer, 0.5, muon=True), []
    for size, layer in zip((1, 10, 100), layers, strict=False):  # the last has no gradient
        gradient = layer.weight.grad = size * torch.randn_like(layer.weight)
        step = 0.4 * gradient[0].numel() ** 0.5 * polar_express(gradient.flatten(1)).view_as(gradient)
        expected.append(layer.weight * (1 - 0.5 * 0.02) - 0.5 * step)
    expected.append(layers[3].weight.clone())
    muon.step()
    torch.testing.assert_close([layer.weight for layer in layers], expected, atol=1e-3, rtol=0)


SECOND = "weight:1,r1_gamma:0,r1_every:1,minibatch_std:false"
SECOND = f"+loss.terms.second={{_target_:gpa.losses.adversarial.Adversarial,{SECOND}}}"
RATES = {
    "filters": "trainer.muon_learning_rate=1e-30",
    "generator": "trainer.learning_rate=1e-30",
    "discriminator": "trainer.discriminator_learning_rate={adversarial:1e-30,second:0.01}",
    "second_discriminator": "trainer.discriminator_learning_rate={adversarial:0.01,second:1e-30}",
}


@pytest.mark.parametrize("still", RATES)
def test_each_rate_moves_its_own_parameters_alone(still):
    words = "trainer.optimiser=muon", "trainer.muon_learning_rate=0.01", SECOND
    words += () if "discriminator" in still else ("trainer.discriminator_learning_rate=0.01",)
    trainer = Trainer(settings(*FULL, *words, RATES[still]), torch.device("cpu"))
    parts = [(name, x, x.clone()) for name, network in trainer.networks.items() for x in network.parameters()]
    trainer.step(BATCH, 0)
    moved = {
        "filters" if name == "generator" and is_filter(x) else name for name, x, old in parts if not x.allclose(old)
    }
    assert moved == set(RATES) - {still}


def test_a_rate_for_a_discriminator_that_does_not_exist_is_refused():
    with pytest.raises(UserError, match=r"discriminator_learning_rate\.other"):
        Trainer(settings(*FULL, "trainer.discriminator_learning_rate={other:0.01}"), torch.device("cpu"))
