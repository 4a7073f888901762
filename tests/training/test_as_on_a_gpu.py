"""What a CPU can show of a GPU's step: its operators, their precision, and that nothing waits for the device."""

import copy
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from gpa.attention import torch_backend
from gpa.attention.tiles import Grid
from gpa.data.batches import PairStream
from gpa.data.figures import figure_split
from gpa.losses.adversarial import r1_penalty
from gpa.models.ops import fused, upsample
from gpa.training import gradient_scaler
from gpa.training.optimisers import Muon, make_optimiser
from gpa.training.step import Trainer
from tests.runs import TINY, gpa, settings
from tests.weights import save_backbone

BATCH = PairStream(figure_split("test", (32, 32)), (32, 32), 2, 0, 0.15, mirror=False).batch(0)
SMALL = *(word for word in TINY if word != "guide=none"), "model.channels=[8,8]", "attention.full_size=16"
CPU = torch.device("cpu")


class Watch(TorchDispatchMode):
    """Notes what `note` makes of each operator's name, arguments and result, unless that is None."""

    def __init__(self, note):
        super().__init__()
        self.note, self.notes = note, []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **(kwargs or {}))
        if (note := self.note(function.overloadpacket.__name__, args, out)) is not None:
            self.notes.append(note)
        return out


def on_the_host(name, args, out):
    if name in ("_to_copy", "copy_") and any(isinstance(x, torch.Tensor) and x.is_cpu for x in args):
        return name  # even a single number is copied with a wait
    return name if any(isinstance(x, torch.Tensor) and x.is_cpu and x.ndim for x in tree_leaves((args, out))) else None


@pytest.mark.parametrize(
    "words",
    [
        *(f"experiment={x}" for x in ("demo", "pivot", "distortion", "chal", "unpaired", "guided", "market")),
        *(f"experiment={x} recipe=quick" for x in ("pivot", "distortion", "guided")),
        "experiment=market recipe=paper trainer.precision=fp16",
        "experiment=market trainer.precision=fp16",
        "experiment=distortion attention=nystrom",
        "experiment=distortion attention=performer",
    ],
)
def test_a_whole_step_neither_touches_the_host_nor_reads_a_value(words, resnet18, monkeypatch):
    """Reading a value from the meta device raises, so this shows that nothing waits for a GPU.

    Fake CUDA tensors cannot stand in: their backward pass asks the driver.
    """
    network = (*resnet18, "perceptual.stages=2") if "market" in words or "quick" in words else ("perceptual=pyramid",)
    run, meta = Trainer(settings(*SMALL, *network, *words.split()), CPU), torch.device("meta")
    parts = run.generator, run.ema, run.scaler, run.exposure or run.ema
    for module in (*parts, *(term.module for term in run.objective.terms)):
        module.to(meta)
    for name, optimiser in run.optimisers.items():
        run.optimisers[name] = make_optimiser(
            run.networks[name], run.settings.trainer, 0.002, isinstance(optimiser, Muon)
        )
    monkeypatch.setattr(gradient_scaler, "_HEEDS_FOUND_INF", ("meta",))
    monkeypatch.setattr(sys.modules["torch.optim.adam"], "_device_dtype_check_for_fused", lambda *_, **__: None)
    batch = BATCH.to(meta)
    # These copy from the host, which no operator shows on the meta device.
    for owner, name in ((torch, "tensor"), (torch, "as_tensor"), (torch.Tensor, "new_tensor")):
        monkeypatch.setattr(owner, name, lambda *_, **__: pytest.fail("a constant is copied from the host"))
    with Watch(
        lambda name, *rest: name if name in ("_fused_adam_", "_foreach_lerp_") else on_the_host(name, *rest)
    ) as watch:
        run.step(batch, 16)
    assert watch.notes == ["_fused_adam_"] * len(run.optimisers) + ["_foreach_lerp_"]


@pytest.mark.skipif(not torch.__version__.startswith("2.14."), reason="5056c99's counts are those under torch 2.14")
@pytest.mark.parametrize(
    ("words", "released"), [("experiment=pivot", (9731, 7074)), ("experiment=guided recipe=quick", (14926, 10999))]
)
def test_a_step_has_at_most_six_tenths_of_the_first_releases_operators(words, released, tmp_path, monkeypatch):
    """`released` are commit 5056c99's, with and without views. The model is narrow, with the paper's six levels."""
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    levels = "model.height=64 model.width=64 model.channels=[12,16,24,24,24,24] attention.full_size=16"
    vgg = f"perceptual.weights={save_backbone('vgg', tmp_path / 'vgg.pth')}"
    run, operators = Trainer(settings(*words.split(), *levels.split(), "trainer.precision=bf16", vgg), CPU), []
    batch = PairStream(figure_split("test", (64, 64)), (64, 64), 3, 0, 0.15, mirror=False).batch(0)

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            operators.extend([function] if function.namespace in ("aten", "gpa") else [])
            return function(*args, **(kwargs or {}))

    run.step(batch, 1)
    with Count():
        run.step(batch, 2)
    assert len(operators) <= 0.6 * released[0] and sum(not x.is_view for x in operators) <= 0.6 * released[1]


def products_in_tf32(name, args, out):
    return torch.get_float32_matmul_precision() != "highest" if name in ("mm", "bmm", "addmm", "baddbmm") else None


def test_tf32_from_outside_reaches_no_product_of_a_guided_step_or_of_the_layer(tf32):
    run, x = Trainer(settings(*SMALL, "trainer.backend=torch", "recipe=quick"), CPU), torch.randn(1, 4, 8, 8)
    with Watch(products_in_tf32) as watch:
        run.step(BATCH, 0)
        routes = torch_backend.route(x, x, 2, grid := Grid(2, 2, True, 1.0))
        torch_backend.backward(x, x, x, routes, torch_backend.forward(x, x, x, routes, grid), grid)
    assert len(watch.notes) > 20 and not any(watch.notes)
    assert torch.get_float32_matmul_precision() == "high" and torch.backends.cudnn.allow_tf32


def test_tf32_reaches_neither_the_outputs_nor_the_metrics_of_an_evaluation(guided_run, resnet18, tf32, tmp_path):
    def note(name, *rest):
        return torch.backends.cudnn.allow_tf32 if name == "convolution" else products_in_tf32(name, *rest)

    words = "metrics=[test_loss]", "loss=resnet18", resnet18[1].replace("perceptual.weights", "weights.loss")
    with Watch(note) as watch:
        assert gpa("evaluate", f"checkpoint={guided_run}", f"out={tmp_path}", "max_pairs=1", *words) is None
    assert len(watch.notes) > 100 and not any(watch.notes)


def test_r1_has_no_image_sized_kernel_and_torchs_own_gradients(monkeypatch):
    monkeypatch.setattr("gpa.models.ops.native.TUNED", False)
    discriminator = Trainer(settings(*TINY, "loss.adversarial=1"), CPU).networks["discriminator"]

    def gradients():
        image = torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0), requires_grad=True)
        with Watch(lambda name, args, _: args[1].shape[-1] if name == "convolution" else None) as watch:
            penalty = r1_penalty(discriminator(image, BATCH.target_pose), image).sum()
            return torch.autograd.grad(penalty, list(discriminator.parameters()), materialize_grads=True), watch.notes

    ours, kernels = gradients()
    monkeypatch.setattr("gpa.models.layers.fused_layer", fused.plain_layer)
    theirs, their_kernels = gradients()
    assert max(kernels) == 4 and max(their_kernels) == 32  # the blur has four taps
    torch.testing.assert_close(ours, theirs, rtol=1e-4, atol=1e-8)


def test_the_skip_sum_is_not_rounded_under_mixed_precision():
    image = torch.randn(1, 3, 8, 8)
    with torch.autocast("cpu", torch.bfloat16):
        found = upsample(image)
    torch.testing.assert_close(found, upsample(image))


@pytest.mark.parametrize("heeded", [("cpu",), ()])
@pytest.mark.parametrize("optimiser", ["adam", "muon"])
def test_a_step_that_is_not_finite_changes_nothing_even_where_adam_would_not_skip_it(optimiser, heeded, monkeypatch):
    run = Trainer(settings(*TINY, f"trainer.optimiser={optimiser}"), CPU)
    run.step(BATCH, 0)
    before, adam = (
        copy.deepcopy([run.generator.state_dict(), run.optimisers["generator"].state_dict()["state"]]),
        run.optimisers["generator"],
    )
    monkeypatch.setattr(gradient_scaler, "_HEEDS_FOUND_INF", heeded)
    if not heeded:
        monkeypatch.setattr(adam, "step", lambda: pytest.fail("it would have ignored found_inf"))
    run.generator.target.encoder.last.weight.grad[0] = torch.nan
    run.scaler.step([adam], {})
    torch.testing.assert_close([run.generator.state_dict(), adam.state_dict()["state"]], before, rtol=0, atol=0)
