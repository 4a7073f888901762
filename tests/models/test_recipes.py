from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

from gpa.attention import route
from gpa.attention.probing import Probe
from gpa.data.batches import PairStream
from gpa.data.canvas import to_signed
from gpa.data.figures import figure_split
from gpa.models.copy_block import normalise
from gpa.models.flow import FAINT, Cues, Flow, keys_with_places, queries_with_flow
from gpa.models.model_file import load_model, save_model
from gpa.training.attention_health import attention_health
from gpa.training.step import Trainer
from tests.models.test_generator import KINDS, build, inputs
from tests.models.test_guide import batch
from tests.runs import FULL, TINY, settings

SMALL = "scale=small", "model.height=32", "model.width=32", "model.channels=[16,32,32]"


@pytest.mark.parametrize("recipe", ["plain", "paper", "quick"])
@pytest.mark.parametrize("experiment", ["demo", "guided", "market"])
def test_the_choice_of_a_guide_changes_the_guide_alone(experiment, recipe):
    guided, bare = (
        settings(f"experiment={experiment}", f"recipe={recipe}", "run_dir=r", f"guide={x}") for x in ("limbs", "none")
    )
    assert guided.model.guide and replace(guided, model=replace(guided.model, guide=None)) == bare


@pytest.mark.parametrize("experiment", ["pivot", "distortion", "chal", "unpaired", "guided", "market"])
def test_medium_has_each_experiments_own_canvas_and_a_cpus_budget(experiment):
    paper, medium, small = (settings(f"experiment={experiment}", f"scale={x}") for x in ("paper", "medium", "small"))
    assert medium.model.size == paper.model.size
    assert all(x.trainer.max_hours is None and x.trainer.max_images <= 72_000 for x in (medium, small))


def test_a_budget_that_is_named_takes_the_place_of_the_scales():
    assert settings("experiment=pivot", "scale=small", "trainer.max_steps=99999").trainer.max_images is None


def test_each_refining_level_points_better_than_the_one_below():
    """Untrained, so by the joints' heatmaps alone."""
    words = "scale=medium", "recipe=quick", "experiment=distortion", "model.height=128", "model.width=128"
    words += ("model.channels=[8,8,16,32,32]",)
    photos = figure_split("test", (128, 128)).photos[:4]
    refined, unrefined = (
        [
            level.position_error
            for level in attention_health(build(*words, f"model.tracking.refining={x}"), photos).values()
        ]
        for x in (True, False)
    )
    assert refined[1:] == sorted(refined[1:], reverse=True) and refined[-1] < 0.8 * unrefined[-1]


def test_the_papers_recipe_changes_no_layer():
    shapes = [
        {k: x.shape for k, x in build(*TINY, f"recipe={name}").state_dict().items()} for name in ("plain", "paper")
    ]
    assert shapes[0] == shapes[1]


@pytest.mark.parametrize("words", ["recipe=paper", "recipe=paper model.fusion=residual", "recipe=quick"])
def test_an_untrained_model_already_copies_a_shifted_figure(words):
    pairs = batch(32)
    source, pose = to_signed(pairs.source), pairs.source_pose
    truth, output = source.roll(4, 3), build(*SMALL, *words.split())(source, pose, pose + torch.tensor([4, 0, 0]))
    assert (output - truth).abs().mean() < 0.7 * (source - truth).abs().mean()


@pytest.mark.parametrize("channels", [16, 640])
def test_an_unrelated_keys_logit_lies_the_range_below_a_match_at_any_width(channels):
    q, k = (normalise(3 * torch.randn(1, channels, 32, 32) + torch.randn(channels, 1, 1), 50) for _ in "qk")
    assert ((q - k).square().sum(1) / channels**0.5).mean().item() == pytest.approx(50, rel=0.03)


@given(st.integers(1, 3), st.integers(1, 5), st.integers(1, 5))
def test_the_dot_product_with_a_flow_is_the_logit_written_out(sources, height, width):
    q, k = torch.randn(2, 3, height, width), torch.randn(2, 3, sources * height, width)
    place, sharpness, preference = (torch.rand(2, sources, n, height, width) for n in (2, 1, 1))
    found = torch.einsum(
        "bcq,bck->bqk",
        queries_with_flow(q, Flow(place, sharpness, preference)).flatten(2),
        keys_with_places(k, sources, 0.7).flatten(2),
    )
    source, y, x = torch.cartesian_prod(*map(torch.arange, (sources, height, width))).T
    places = torch.stack([x - (width - 1) / 2, y - (height - 1) / 2], 1)
    place, sharpness, preference = (
        field.flatten(3)[:, source].permute(0, 3, 1, 2) for field in (place, sharpness, preference)
    )
    expected = preference[..., 0] - sharpness[..., 0] * (place - places).square().sum(3)
    expected = expected - 0.7 * torch.cdist(q.flatten(2).mT, k.flatten(2).mT).square()
    torch.testing.assert_close(found.log_softmax(2), expected.log_softmax(2), atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", [*KINDS, "gpa attention.heads=2"])
def test_what_a_level_says_it_copied_is_what_its_attention_does(kind):
    generator, probes = build(*TINY, "recipe=quick", *f"attention={kind}".split()), {}
    for layer in generator.attention_layers().values():  # with several heads, a level calls its layer twice
        layer.register_forward_pre_hook(lambda layer, qkv: probes.update({layer: Probe(layer, *qkv)}))
    image, source_pose, pose = inputs(generator)
    drawing = generator.trace(generator.encode_source(image, source_pose), pose)
    for copied, probe in zip(drawing.copied, list(probes.values()), strict=True):
        height = probe.q.shape[2]
        position = copied.position[:, 0] * height / 2 * (1 + FAINT * ("heads" in kind))  # then divided by its share
        torch.testing.assert_close(position, probe.position_and_width()[0], atol=1e-3, rtol=0)
        colours = probe.fetch(F.avg_pool2d(image[0], 32 // height))[0]  # with several heads, their mean
        assert "heads" in kind or torch.allclose(copied.colours[0], colours, atol=1e-4, rtol=0)


def test_gpas_routing_follows_the_level_below_through_which_it_has_a_gradient():
    generator, routes = build(*TINY, "recipe=quick", "attention.kappa=1"), []
    image, pose = inputs(generator, 1)[0], torch.zeros(1, 18, 3)  # no joint pulls against the flow
    code, block = generator.encode_source(image, pose), generator.copy_blocks[2]
    below = generator.trace(code, pose).copied[1]
    block.attention.register_forward_pre_hook(lambda _, qkv: routes.append(route(*qkv[:2], 4, 2, 1, scale=1.0)))
    for place in (-0.625, 0.625):
        position = torch.full_like(below.position, place).requires_grad_()
        copied = block(torch.zeros(1, 8, 32, 32), *code.levels[2], Cues(pose, None, below._replace(position=position)))[
            1
        ]
        assert torch.autograd.grad(copied.position.sum(), position)[0].sum() > 0
    assert [x[0, :, 0].mode().values.item() for x in routes] == [1 * 8 + 1, 6 * 8 + 6]  # the blocks at those places


def test_each_of_two_sources_gets_its_own_position():
    pairs, generator = batch(32), build(*SMALL, "recipe=quick", "attention.kappa=24")
    source, pose, shift = to_signed(pairs.source), pairs.source_pose, torch.tensor([4.0, 0, 0])
    both = torch.stack([source.roll(4, 3), source.roll(-4, 3)], 1), torch.stack([pose + shift, pose - shift], 1)
    copied = generator.trace(generator.encode_source(*both), pose).copied[-1]
    torch.testing.assert_close(copied.share.sum(1), torch.ones(4, 1, 32, 32))
    moved = (copied.position[:, :, 0] * 16 - (torch.arange(32) - 15.5))[..., 8:24, 12:20]
    weights = copied.share[:, :, 0, 8:24, 12:20]
    assert ((moved * weights).sum((0, 2, 3)) / weights.sum((0, 2, 3))).tolist() == pytest.approx([4, -4], abs=1)


@pytest.mark.parametrize(
    "words",
    [
        "attention=nystrom architecture=tall model.width=16",
        "attention=performer trainer.precision=bf16",
        "attention=none model.fusion=residual",
        "attention.heads=2 trainer.sources=2",
        "trainer.sources=2 trainer.checkpoint_activations=true",
        "guide=limbs",
        "guide=limbs attention=nystrom",
    ],
)
def test_the_quick_recipe_trains_and_saves_with_any_attention_and_guide(words, tmp_path):
    trainer = Trainer(options := settings(*FULL, "recipe=quick", *words.split()), torch.device("cpu"))
    size = options.model.size
    losses = trainer.step(
        PairStream(figure_split("test", size), size, 2, 0, 0.15, False, None, options.trainer.sources).batch(0), 0
    )
    assert trainer.scaler.skipped == 0 and "position" in losses
    assert all(x.grad is not None for x in trainer.generator.parameters())
    save_model(tmp_path / "m.safetensors", trainer.ema, 1)
    example = inputs(trainer.ema)
    torch.testing.assert_close(
        load_model(tmp_path / "m.safetensors")[0](*example), trainer.ema(*example), atol=1e-3, rtol=0
    )
