"""Every key of configs/ has an effect. The keys are read from there, so a new one is tested without being listed."""

import re
import sys
from dataclasses import fields, is_dataclass
from functools import cache

import pytest
import torch
import yaml
from safetensors.torch import load_file, save_file

from gpa.cli.hydra_app import compose_options
from gpa.data.batches import PairStream
from gpa.data.figures import figure_split
from gpa.evaluation.settings import EvaluateSettings
from gpa.options import flatten, is_within
from gpa.training.settings import TrainSettings
from gpa.training.step import Trainer
from tests import datasets
from tests.runs import ROOT, gpa, settings
from tests.weights import save_resnet50

BASE = (
    "experiment=pivot", "scale=small", "perceptual=pyramid", "model.height=16", "model.width=16",
    "model.channels=[8,8,8]", "attention.full_size=4", "attention.kappa=3", "trainer.batch_size=2",
    "trainer.precision=fp32", "trainer.max_steps=3", "trainer.warmup_steps=2",
)  # fmt: skip
QUICK, GUIDED = ("recipe=quick",), ("recipe=quick", "guide=limbs")
OPTIONS = dict(flatten(compose_options("train", (*BASE, *GUIDED))))
SECTIONS = "seed", "model", "attention", "perceptual", "loss"
OF_THE_OPTIMISER = (
    "optimiser", "learning_rate", "muon_learning_rate", "discriminator_learning_rate", "betas", "schedule",
    "decay_share", "warmup_steps", "average_half_life", "average_ramp", "redraw_every", "precision", "given_exposure",
)  # fmt: skip
TRAINED = [x for x in OPTIONS if any(is_within(x, section) for section in SECTIONS) and not x.endswith("_target_")]
TRAINED.remove("model.conditions")  # it needs files; test_maps.py has it
TRAINED += [f"trainer.{x}" for x in OF_THE_OPTIMISER]

# For a key whose value cannot just be halved or flipped, or whose part is off: another value, and what switches it on.
OTHER = {
    "seed": "1", "model.fusion": "residual", "model.height": "32", "model.width": "32", "model.channels": "[8,8,16]",
    "attention.affinity": "dot", "attention.heads": "2", "attention.kind": "full", "attention.cell": "2",
    "attention.full_size": "8", "perceptual.kind": "pyramid", "perceptual.weights": "WEIGHTS", "loss.r1_gamma": "1",
    "loss.discriminator": "features", "loss.r1_every": "1", "trainer.optimiser": "adam", "trainer.betas": "[0.5,0.9]",
    "trainer.discriminator_learning_rate": "0.1", "trainer.schedule": "cosine", "trainer.decay_share": "1",
    "trainer.average_half_life": "0.1", "trainer.redraw_every": "1", "trainer.precision": "bf16",
    "trainer.average_ramp": "5", "loss.terms.structure.weight": "1", "trainer.given_exposure": "1",
}  # fmt: skip
NETWORK = "perceptual=resnet18", "perceptual.stages=4", "perceptual.jitter=2"
CONTEXT = {
    "model.guide": GUIDED, "model.tracking": QUICK, "loss.terms": QUICK,
    "attention.rank": ("attention=nystrom", "attention.rank=8"),
    "trainer.redraw_every": ("attention=performer",), "loss.discriminator": NETWORK,
    **{f"perceptual.{x}": NETWORK for x in ("kind", "weights", "jitter", "stages")},
    **{f"trainer.{x}": QUICK for x in ("optimiser", "muon_learning_rate", "decay_share")},
    "trainer.average_half_life": ("trainer.average_ramp=5",),
}  # fmt: skip
COMBINED = [(key, words) for key in ("model.logit_range", "model.colour_path") for words in (QUICK, GUIDED)]


@cache
def weights_after(*words):
    """The weights and their EMA after three steps."""
    options = settings(*BASE, *words)
    trainer, size = Trainer(options, torch.device("cpu")), options.model.size
    stream = PairStream(figure_split("test", size), size, 2, 0, options.loss.affine_noise, False)
    for step in range(3):
        trainer.step(stream.batch(step), step)
    return torch.cat([x.flatten() for network in (trainer.generator, trainer.ema) for x in network.parameters()])


def another_value(key, words):
    if key in OTHER:
        return OTHER[key]
    value = dict(flatten(compose_options("train", (*BASE, *words))))[key]
    return not value if isinstance(value, bool) else value // 2 if isinstance(value, int) else value / 2


@pytest.mark.parametrize(("key", "words"), [*((key, None) for key in TRAINED), *COMBINED])
def test_an_option_of_the_model_the_loss_or_the_optimiser_changes_the_weights(key, words, resnet18, tmp_path):
    words = words or next((x for section, x in CONTEXT.items() if is_within(key, section)), ())
    words += (resnet18[1],) * (words == NETWORK)
    value = another_value(key, words)
    if value == "WEIGHTS":
        value = tmp_path / "other.safetensors"
        save_file({name: x * 2 + (x == 0) for name, x in load_file(resnet18[1].partition("=")[2]).items()}, value)
    assert key not in settings(*BASE, *words).idle_options()
    assert not weights_after(*words).equal(weights_after(*words, f"{key}={value}"))


def test_the_same_options_give_the_same_weights():
    assert weights_after().equal(weights_after("seed=0"))


@pytest.mark.parametrize(
    "words", [(), GUIDED, ("attention=none", "loss.adversarial=0"), (*GUIDED, "loss.perceptual=0")]
)
def test_options_that_are_called_idle_change_nothing(words):
    idle = settings(*BASE, *words).idle_options()
    changed = {"trainer.muon_learning_rate": 0.5, "perceptual.weights": "absent", "perceptual.jitter": 1}
    others = [f"{key}={changed.get(key) or another_value(key, words)}" for key in idle]
    assert len(others) > 3 and weights_after(*words).equal(weights_after(*words, *others))


def test_a_part_combines_with_the_guide():
    without = "model.tracking=null", "loss.terms.position.weight=0"
    assert not weights_after(*GUIDED).equal(weights_after(*GUIDED, *without))


@pytest.mark.parametrize("scale", ["paper", "medium", "small"])
def test_every_key_of_a_scale_is_used_by_another_file(scale):
    texts = "".join(path.read_text() for path in (ROOT / "configs").rglob("*.yaml"))
    keys = dict(flatten(yaml.safe_load((ROOT / f"configs/scale/{scale}.yaml").read_text())))
    assert [key for key in keys if not re.search(rf"scale\.{key}[,}}]", texts)] == []


@pytest.fixture
def read(monkeypatch):
    """Gains the name of each option that the source reads from a checked dataclass, rather than copies or stores."""
    names = set()

    def noting(self, name):
        caller = sys._getframe(1)
        if caller.f_globals["__name__"].startswith("gpa.") and not caller.f_code.co_name.startswith(
            ("__eq", "__hash", "idle_")
        ):
            names.add(name)
        return object.__getattribute__(self, name)

    def watch(kind):
        monkeypatch.setattr(kind, "__getattribute__", noting, raising=False)
        for field in fields(kind):
            if is_dataclass(field.type):
                watch(field.type)

    watch(TrainSettings), watch(EvaluateSettings)
    return names


def test_every_other_option_is_read_by_the_command(read, tmp_path, offline):
    """These say where and how a command runs, and most leave the weights alone. Their own tests say what they do."""
    datasets.write_patn(tmp_path / "data", datasets.figures(outfits=4, first=10), "train")
    datasets.write_patn(tmp_path / "data", datasets.figures(outfits=2))
    run = *BASE, "validation.share=0.3", f"data.root={tmp_path / 'data'}", f"run_dir={tmp_path / 'run'}"
    assert gpa("train", *run) is None
    assert "DeepFashion" in gpa("train", *BASE, f"run_dir={tmp_path / 'no-data'}")
    folder = datasets.write_folder(tmp_path / "folder", figure_split("test", (32, 48)).photos[:8])
    assert gpa("train", *BASE, f"data.root={folder}", f"run_dir={tmp_path / 'other'}") is None
    keys = {
        key
        for key in OPTIONS
        if key not in TRAINED and not key.startswith(("scale.", "loggers.", "loss.", "validation.weights.", "allow"))
    }
    assert {key for key in keys if key.rpartition(".")[2] not in read} == set()
    read.clear()
    weights = f"weights.resnet50={save_resnet50(tmp_path / 'resnet50.safetensors')}"
    assert gpa("evaluate", f"checkpoint={tmp_path / 'run'}", weights) is None
    assert gpa("evaluate", f"generated={tmp_path / 'run/generated'}", run[-2], f"out={tmp_path / 'out'}") is None
    keys = {key for key, _ in flatten(compose_options("evaluate", ())) if not key.startswith("data.")}  # as training's
    assert {key for key in keys if key.rpartition(".")[2] not in read} == set()
