import math
import warnings

import lpips
import pytest
import torch
import torchvision

from gpa.data.affine import warp_images, warp_poses
from gpa.downloads import MissingWeights
from gpa.errors import UserError
from gpa.losses.adversarial import loss_as_fake, loss_as_real, r1_penalty
from gpa.losses.perceptual import SelfSupervised, perceptual_distance
from gpa.losses.sample import Sample
from tests.weights import save_backbone


@pytest.fixture(scope="module")
def vgg_file(tmp_path_factory):
    return save_backbone("vgg", tmp_path_factory.mktemp("weights") / "vgg16.pth")


@pytest.fixture(scope="module")
def vgg(vgg_file):
    return perceptual_distance("vgg", vgg_file)


def images():
    return torch.rand(2, 2, 3, 32, 32) * 2 - 1


def test_vgg_equals_the_lpips_package_even_in_train_mode(vgg, vgg_file, monkeypatch):
    backbone = torchvision.models.vgg.make_layers(torchvision.models.vgg.cfgs["D"])
    holder = torch.nn.ModuleDict({"features": backbone})
    holder.load_state_dict(torch.load(vgg_file))
    monkeypatch.setattr(torchvision.models, "vgg16", lambda **_: holder)
    with warnings.catch_warnings(action="ignore"):
        peer = lpips.LPIPS(net="vgg", verbose=False)
    a, b = images()
    torch.testing.assert_close(vgg.train()(a, b), peer(a, b).flatten())


def test_vgg_has_a_finite_gradient_where_features_are_zero(vgg):
    grey = vgg.lpips.scaling_layer.shift.expand(1, 3, 32, 32).clone().requires_grad_()  # every feature is 0
    vgg(grey, images()[0, :1]).backward()
    assert grey.grad.isfinite().all()


def test_vgg_pulls_pixels_back_into_range(vgg):
    image = torch.full((1, 3, 32, 32), 3.0, requires_grad=True)
    loss = vgg(image, torch.ones(1, 3, 32, 32))
    loss.backward()
    assert loss.item() == pytest.approx(2)
    assert (image.grad > 0).all()


def test_resnet18_grows_with_the_noise_and_ignores_the_rest_of_the_batch(online):
    try:
        distance = perceptual_distance("resnet18", None).train()
    except MissingWeights as error:
        pytest.skip(str(error))
    truth, noise = images()
    assert (distance(truth, truth) == 0).all()
    assert (distance(truth + noise / 10, truth) < distance(truth + noise / 2, truth)).all()
    torch.testing.assert_close(distance(noise, truth)[:1], distance(noise[:1], truth[:1]))


def test_pyramid_sees_an_offset_at_four_scales_and_a_checkerboard_at_one():
    checks = (torch.arange(16)[:, None] + torch.arange(16)) % 2 - 0.5
    image = torch.stack([torch.full((3, 16, 16), 0.5), checks.expand(3, 16, 16)])
    assert perceptual_distance("pyramid", None)(image, torch.zeros_like(image)).tolist() == [2.0, 0.5]


def test_missing_or_wrong_weights_name_the_option(offline, vgg_file, tmp_path):
    with pytest.raises(MissingWeights, match=r"VGG-16 weights are not here.*perceptual\.weights=FILE"):
        perceptual_distance("vgg", None)
    with pytest.raises(UserError, match=r"perceptual\.weights=.*absent\.pth is not a file"):
        perceptual_distance("vgg", tmp_path / "absent.pth")
    with pytest.raises(UserError, match="does not hold the ResNet-18 weights"):
        perceptual_distance("resnet18", vgg_file)


def test_self_supervised_loss_is_zero_for_a_generator_that_follows_the_pose():
    image, pose = torch.ones(1, 3, 32, 32), torch.tensor([10.0, 12, 1]).expand(1, 18, 3)
    image[:, :, 12, 10] = -1
    shift = torch.tensor([[[1, 0, 0.25], [0, 1, -0.125]]])  # 4 px right, 2 px up

    moved = warp_poses(pose, shift, (32, 32))
    assert moved[0, 0].tolist() == [14, 10, 1]
    sample = Sample(image.roll((-2, 4), (2, 3)), warp_images(image, shift), image, moved, pose, shift)
    assert SelfSupervised(perceptual_distance("pyramid", None))(sample).item() < 1e-6


def test_logistic_losses_are_negative_log_probabilities():
    odds_of_three = torch.tensor([math.log(3)])
    assert loss_as_real(odds_of_three).item() == pytest.approx(-math.log(0.75))
    assert loss_as_fake(odds_of_three).item() == pytest.approx(-math.log(0.25))


@pytest.mark.parametrize("loss_scale", [1.0, 1024.0])
def test_r1_of_a_linear_discriminator_is_half_its_squared_weights(loss_scale):
    weight, real = torch.randn(3, 32, 32, requires_grad=True), images()[0].requires_grad_()
    penalty = r1_penalty((real * weight).sum((1, 2, 3)), real, loss_scale)
    torch.testing.assert_close(penalty, (weight.square().sum() / 2).expand(2))
    torch.testing.assert_close(torch.autograd.grad(penalty.mean(), weight)[0], weight)
