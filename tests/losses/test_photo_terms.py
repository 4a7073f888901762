"""The terms that recipe=quick adds for photos."""

from dataclasses import replace

import pytest
import torch
from skimage.metrics import structural_similarity

from gpa.losses.features import _unit
from gpa.losses.histogram import HistogramLoss
from gpa.losses.projected import DetailAdversarial
from gpa.losses.sample import Sample
from gpa.losses.ssim import SsimLoss
from gpa.training.checkpoints import state_of
from gpa.training.step import Trainer
from tests.runs import settings
from tests.training.test_as_on_a_gpu import BATCH, SMALL, Watch


def sample(output, target):
    return Sample(output, target, target, BATCH.target_pose, BATCH.target_pose)


def test_tone_sees_lost_contrast_and_neither_exposure_nor_arrangement():
    target = torch.randn(2, 3, 64, 64) * 0.4
    assert HistogramLoss()(sample(target.flip(2) + 0.3, target)).max() < 0.01
    # Between two centred normal distributions, the distance is the difference of their deviations.
    assert HistogramLoss()(sample(target / 4, target)).tolist() == pytest.approx([5 * 0.3] * 2, rel=0.02)


def test_tone_reaches_every_pixel_of_a_large_image_in_turn():
    output, target = torch.randn(1, 3, 128, 64, requires_grad=True), torch.randn(1, 3, 128, 64) / 2
    for step in range(4):
        HistogramLoss()(replace(sample(output, target), step=step)).sum().backward()
        assert output.grad.ne(0).float().mean().item() == pytest.approx((step + 1) / 4, abs=1e-3)


def test_unit_features_have_the_values_and_derivatives_of_normalize():
    x = torch.randn(2, 5, 3, 4, dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(_unit(x), torch.nn.functional.normalize(x))
    assert torch.autograd.gradcheck(_unit, x) and torch.autograd.gradgradcheck(_unit, x)


def test_structure_is_ssim_and_counts_the_figure_more():
    term, nobody = SsimLoss(settings("scale=small").model), torch.zeros(1, 18, 3)
    target = torch.rand(1, 3, 64, 64) * 1.2 - 0.6
    output = 0.6 * target + 0.2 * torch.randn_like(target)
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False, "channel_axis": 0}
    expected = 1 - structural_similarity(output[0].numpy() + 1, target[0].numpy() + 1, data_range=2, **options)
    assert term(Sample(output, target, target, nobody, nobody)).item() == pytest.approx(2 * expected, rel=0.2)
    pose, spoiled = BATCH.target_pose[:1] * 2, [target.clone(), target.clone()]
    x, y = pose[0, [1, 8, 11], :2].mean(0).int()
    spoiled[0][..., y - 3 : y + 3, x - 3 : x + 3], spoiled[1][..., 55:61, 2:8] = 0, 0
    on_figure, beside = (term(Sample(image, target, target, pose, pose)) for image in spoiled)
    assert on_figure > 3 * beside


def test_on_a_gpu_no_convolution_of_structure_can_round_to_tf32():
    term = SsimLoss(settings("scale=small").model).to("meta")
    output, pose = torch.empty(1, 3, 64, 64, device="meta", requires_grad=True), torch.empty(1, 18, 3, device="meta")
    with Watch(lambda name, args, _: args[0].dtype if name.startswith("convolution") else None) as watch:
        (loss := term(Sample(output, output.detach(), output.detach(), pose, pose))).sum().backward()
    assert watch.notes == [torch.float64] * 6 and loss.dtype == torch.float32  # three filters, there and back


def test_the_market_recipe_runs_the_network_once_for_each_image_and_close_up_and_keeps_it_out_of_checkpoints(resnet18):
    run, passes = Trainer(settings("experiment=market", "scale=small", *SMALL, *resnet18), torch.device("cpu")), []
    run.distance.network.register_forward_hook(lambda *_: passes.append(1))
    losses = [run.step(BATCH, step) for step in range(12)]
    assert len(passes) == 4 * 12 and not any("distance" in name for name in state_of(run))
    judges = {"discriminator", "detail_discriminator", "close_up_discriminator"}
    assert set(losses[0]) == {"perceptual", "adversarial", "tone", "detail", "close_up", *judges}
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


def test_a_close_up_is_near_a_joint_and_blind_to_the_rest(resnet18):
    run = Trainer(settings("experiment=market", "scale=small", *SMALL, *resnet18), torch.device("cpu"))
    term, target = run.objective.terms[-1].module, torch.rand(2, 3, 32, 32) * 2 - 1
    pose = torch.tensor([[8.0, 8, 1], [31, 31, 1]])[:, None].expand(2, 18, 3)
    output = torch.zeros_like(target, requires_grad=True)
    term(Sample(output, target, target, pose, pose))[0].sum().backward()
    for gradient, (first, last) in zip(output.grad, ((2, 14), (19, 31)), strict=True):  # 32 px / 2.5, inside the image
        seen = gradient.abs().sum(0).nonzero()
        assert (seen.amin(0) - first).abs().max() <= 1 and (seen.amax(0) - last).abs().max() <= 1


def test_the_detail_discriminator_is_blind_to_smooth_shading():
    target = torch.rand(1, 3, 32, 32)
    (shaded, plain), (faint, crisp) = (
        DetailAdversarial().logits(sample(x, target))[0] for x in (target + torch.linspace(-1, 0, 32), target / 2)
    )
    assert (shaded - plain).abs().max() < 1e-4 < (faint - crisp).abs().max()
