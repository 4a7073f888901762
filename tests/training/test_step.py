import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F

from gpa.attention import NystromAttention, PerformerAttention
from gpa.data.affine import warp_images, warp_poses
from gpa.data.batches import PairStream
from gpa.data.canvas import to_signed
from gpa.data.figures import figure_split
from gpa.training.step import Trainer, _compiled
from tests.runs import TINY, settings

BATCH = PairStream(figure_split("test", (32, 32)), (32, 32), 3, 0, 0.15, mirror=False).batch(0)


def trainer(*overrides):
    return Trainer(settings(*TINY, "trainer.batch_size=3", "loss.adversarial=1", *overrides), torch.device("cpu"))


@pytest.mark.parametrize("step", [0, 1])
def test_gradients_are_those_of_the_papers_loss_written_out(step):
    run = trainer("loss.perceptual=2", "loss.self_supervised=3", "loss.adversarial=0.5")
    g, d = (copy.deepcopy(network) for network in run.networks.values())
    m1, b1, m2, b2 = to_signed(BATCH.source), BATCH.source_pose, to_signed(BATCH.target), BATCH.target_pose
    warped = g(m1, b1, warp_poses(b1, BATCH.affine, (32, 32)))
    g_loss = 2 * run.distance(g(m1, b1, b2), m2) + 3 * run.distance(warped, warp_images(m1, BATCH.affine))
    g_loss = g_loss + 0.5 * F.softplus(-d(g(m1, b1, b2), b2))
    d_loss = F.softplus(d(g(m1, b1, b2).detach(), b2)) + F.softplus(-d(m1, b1))
    if step == 0:
        real = m1.clone().requires_grad_()
        (slope,) = torch.autograd.grad(d(real, b1).sum(), real, create_graph=True)
        d_loss = d_loss + 0.0002 * 32 * 32 / 3 / 2 * 16 * slope.square().sum((1, 2, 3))

    assert ("r1" in dict(run.accumulate_gradients(BATCH, step))) == (step == 0)
    for ours, plain, loss in zip(run.networks.values(), (g, d), (g_loss, d_loss), strict=True):
        expected = torch.autograd.grad(loss.mean(), list(plain.parameters()))
        torch.testing.assert_close([x.grad for x in ours.parameters()], expected, atol=1e-5, rtol=1e-3)


@pytest.mark.parametrize(
    ("off", "logged", "draws"),
    [
        ([], {"perceptual", "self_supervised", "adversarial", "discriminator", "r1"}, 2),
        (["self_supervised"], {"perceptual", "adversarial", "discriminator", "r1"}, 1),
        (["perceptual", "adversarial"], {"self_supervised"}, 1),
        (["perceptual", "self_supervised", "r1_gamma"], {"adversarial", "discriminator"}, 1),
    ],
)
def test_a_loss_that_is_off_costs_nothing_and_the_source_is_encoded_once(off, logged, draws):
    run, calls = trainer(*(f"loss.{name}=0" for name in off)), []
    run.generator.source.register_forward_hook(lambda *_: calls.append("source"))
    run.generator.target.register_forward_hook(lambda *_: calls.append("target"))
    assert set(run.step(BATCH, 0)) == logged
    assert calls == ["source"] + ["target"] * draws
    assert ("discriminator" in run.networks) == ("adversarial" in logged)
    assert ("distance" not in vars(run)) == logged.isdisjoint({"perceptual", "self_supervised"})


@pytest.mark.parametrize("option", ["micro_batch=1", "micro_batch=2", "checkpoint_activations=true", "compile=true"])
def test_memory_and_speed_options_leave_the_gradients_the_same(option, monkeypatch):
    # Tracing is what our code can break. Inductor's code generation would take minutes.
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager", fullgraph=True))
    if option == "compile=true":  # compiled code runs the kernels' twins, which round differently
        monkeypatch.setattr("gpa.models.ops.native.TUNED", False)
    results = []
    for run in (trainer(), trainer(f"trainer.{option}")):
        losses = run.accumulate_gradients(BATCH, 0)
        results.append([losses, [x.grad for network in run.networks.values() for x in network.parameters()]])
    torch.testing.assert_close(*results, atol=1e-5, rtol=1e-3)


def test_checkpointing_keeps_far_fewer_activations():
    kept = []
    for recompute in (False, True):
        run, storages = trainer(f"trainer.checkpoint_activations={recompute}"), {}
        with torch.autograd.graph.saved_tensors_hooks(lambda x, s=storages: s.setdefault(x.data_ptr(), x), lambda x: x):
            run.generator(to_signed(BATCH.source), BATCH.source_pose, BATCH.target_pose)
        kept.append(sum(x.numel() for x in storages.values()))
    assert kept[1] < 0.6 * kept[0]


@pytest.mark.parametrize("make", [partial(NystromAttention, 6), partial(PerformerAttention, 6, 32)])
def test_compiling_keeps_float32_layers_gradients_out_of_autocast(make, monkeypatch):
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="aot_eager", fullgraph=True))
    layer, x, gradients = make(), torch.randn(3, 2, 6, 7, 5, requires_grad=True), []
    for function in (layer, _compiled(layer.forward)):
        with torch.autocast("cpu", torch.bfloat16):
            out = function(*x)
        gradients += torch.autograd.grad(out.square().sum(), x)
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize(("recipe", "steps"), [("plain", 20), ("paper", 30), ("quick", 30)])
@pytest.mark.parametrize("precision", ["fp32", "bf16", "fp16"])
def test_steps_lower_the_loss_in_each_precision(precision, recipe, steps):
    run = trainer(f"recipe={recipe}", f"trainer.precision={precision}", "loss.adversarial=0.04")
    losses = [run.step(BATCH, step)["perceptual"] for step in range(steps)]
    assert losses[-1] < 0.7 * losses[0]


def test_the_average_moves_half_way_in_one_half_life():
    run = trainer("trainer.average_half_life=3", "trainer.average_ramp=100")
    before = run.ema.target.encoder.stem.weight.clone()
    run.step(BATCH, 0)
    torch.testing.assert_close(
        run.ema.target.encoder.stem.weight, (before + run.generator.target.encoder.stem.weight) / 2
    )
    assert not torch.equal(run.ema.target.encoder.stem.weight, before)


def test_performers_features_are_redrawn_for_the_average_too():
    run, drawn = trainer("attention=performer", "trainer.redraw_every=2"), []
    for step in range(3):
        run.step(BATCH, step)
        drawn.append(run.generator.copy_blocks[-1].attention.projection.clone())
        assert torch.equal(run.ema.copy_blocks[-1].attention.projection, drawn[-1])
    assert torch.equal(drawn[0], drawn[1])
    assert not torch.equal(drawn[1], drawn[2])
