import pytest
import torch
import torch.nn.functional as F

from gpa.attention import FullAttention, GridAttention, NoAttention, NystromAttention, PerformerAttention
from gpa.models import CopyBlock, Discriminator, Generator
from gpa.models.layers import Conv
from tests.runs import TINY, settings

KINDS = ["gpa", "full", "nystrom", "performer", "none"]


def build(*overrides):
    options = settings("guide=none", *overrides)
    return Generator(options.model, options.attention)


def inputs(generator, batch=2):
    width, height = generator.architecture.size
    poses = torch.rand(2, batch, 18, 3) * torch.tensor([width, height, 1])
    return torch.rand(batch, 3, height, width) * 2 - 1, *poses


# The appendix's decoder tables: height, width, channels, and d (0 for full attention).
SQUARE = [(8, 8, 640, 0), (16, 16, 640, 0), (32, 32, 640, 0), (64, 64, 640, 0), (128, 128, 320, 2), (256, 256, 160, 4)]
TALL = [(16, 8, 768, 0), (32, 16, 768, 0), (64, 32, 768, 0), (128, 64, 512, 2), (256, 128, 256, 4), (512, 256, 128, 8)]


@pytest.mark.parametrize(("architecture", "table", "cell", "kappa"), [("square", SQUARE, 2, 12), ("tall", TALL, 1, 4)])
def test_levels_are_those_of_the_appendix(architecture, table, cell, kappa):
    seen = []

    def note(layer, qkv):
        assert isinstance(layer, FullAttention) or (layer.cell, layer.kappa) == (cell, kappa)
        assert qkv[0].shape == qkv[1].shape == qkv[2].shape
        seen.append((*qkv[0].shape[2:], qkv[0].shape[1], getattr(layer, "downsample", 0)))

    with torch.device("meta"):
        generator = build("experiment=pivot", f"architecture={architecture}")
        for block in generator.copy_blocks:
            block.attention.register_forward_pre_hook(note)
        image, pose, _ = batch = inputs(generator, 1)
        assert generator(*batch).shape == image.shape
        discriminator = Discriminator(generator.architecture)
        levels = discriminator.encoder(torch.zeros(1, 21, *image.shape[2:]))
        assert discriminator(image, pose).shape == (1,)
    assert seen == table
    assert [(*x.shape[2:], x.shape[1]) for x in reversed(levels)] == [row[:3] for row in table]


@pytest.mark.parametrize(
    ("kind", "above"),
    [
        ("gpa", GridAttention),
        ("full", FullAttention),
        ("nystrom", NystromAttention),
        ("performer", PerformerAttention),
        ("none", None),
    ],
)
def test_a_variant_replaces_only_the_levels_above_the_cut_off(kind, above):
    layers = [type(block.attention) for block in build("scale=small", f"attention={kind}").copy_blocks]
    assert layers == [FullAttention] * 2 + ([above] * 2 if above else [])


@pytest.mark.parametrize("extra", [(), ("attention.heads=2", "model.fusion=residual", "attention.affinity=dot")])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("recipe", ["plain", "paper"])
def test_every_parameter_gets_a_gradient_including_each_query_key_and_value(recipe, kind, extra):
    generator = build(*TINY, f"recipe={recipe}", f"attention={kind}", *extra)
    generator(*inputs(generator)).square().mean().backward()
    idle = {name for name, x in generator.named_parameters() if x.grad is None or not x.grad.abs().max() > 1e-9}
    centred_away = {f"copy_blocks.{n}.query.bias" for n in range(3) if recipe == "paper"}
    assert idle <= centred_away


def test_an_images_result_does_not_depend_on_its_batch():
    generator = build(*TINY)
    batch = inputs(generator)
    torch.testing.assert_close(generator(*batch)[1:], generator(*(x[1:] for x in batch)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("minibatch_std", [False, True])
def test_only_minibatch_std_ties_a_logit_to_the_other_images(minibatch_std):
    generator = build(*TINY)
    image, pose, _ = inputs(generator)
    logits = Discriminator(generator.architecture, minibatch_std)(image.requires_grad_(), pose)
    assert bool(torch.autograd.grad(logits[0], image)[0][1].any()) == minibatch_std


def matching_error(attention, equal_lengths, steps=250):
    """Train a copy block to find each target pixel's markers in a shifted source, and to return the colour there."""
    torch.manual_seed(0)
    block, readout = CopyBlock(16, attention), Conv(16, 3, 1)
    optimiser = torch.optim.Adam([*block.parameters(), *readout.parameters()], 0.1)

    def error(batch):
        source = F.interpolate(torch.randn(batch, 16, 5, 5), size=16, mode="bicubic")
        if equal_lengths:
            source[:, 3:] = 3 * F.normalize(source[:, 3:])
        shifted = torch.stack([x.roll(torch.randint(16, (2,)).tolist(), (1, 2)) for x in source])
        markers = torch.cat([torch.zeros_like(shifted[:, :3]), shifted[:, 3:]], 1)
        return F.mse_loss(readout(block(markers, *block.keys_and_values(source))[0]), shifted[:, :3])

    for _ in range(steps):
        optimiser.zero_grad()
        error(4).backward()
        optimiser.step()
    return error(64).item()


@pytest.mark.parametrize("affinity", ["dot", "euclidean"])
def test_a_copy_block_learns_to_copy_shifted_colours(affinity):
    equal_lengths = affinity == "dot"  # a dot product prefers a longer marker to the matching one
    errors = [matching_error(layer, equal_lengths) for layer in (GridAttention(2, 2, 12, affinity), NoAttention())]
    assert errors[0] < errors[1] / 5
