import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.signal import upfirdn

from gpa.models.layers import Conv, StyledConv, ToRGB, modulations
from gpa.models.ops import blur, downsample, upsample


@pytest.mark.parametrize("up", [False, True])
def test_styled_conv_equals_stylegan2s_per_sample_weights(up):
    layer, x, style = StyledConv(5, 7, 4, up), torch.randn(2, 5, 6, 6), torch.randn(2, 4)
    torch.nn.init.normal_(layer.bias)
    for image, modulation, found in zip(x, layer.affine(style), layer(x, layer.affine(style)), strict=True):
        weight = (layer.weight.transpose(0, 1) if up else layer.weight) * modulation[:, None, None]  # its equation 1
        weight = weight / weight.square().sum((1, 2, 3), keepdim=True).sqrt()  # its equation 3
        if up:
            out = blur(F.conv_transpose2d(image[None], weight.transpose(0, 1), stride=2), 1, gain=4.0)[0]
        else:
            out = F.conv2d(image, weight, padding=1)
        torch.testing.assert_close(found, F.leaky_relu(out + layer.bias[:, None, None], 0.2) * math.sqrt(2))


def test_the_joined_affine_maps_equal_each_layers_own():
    first, second, last = StyledConv(5, 7, 4, up=True), StyledConv(14, 7, 4), ToRGB(7, 4, 0.1)
    style = torch.randn(2, 4)
    expected = [[first.affine(style), second.affine(style)], [last.affine(style)]]
    torch.testing.assert_close(modulations([torch.nn.ModuleList([first, second]), last], style), expected)


def test_equalised_weights_have_unit_variance_and_keep_the_signals():
    layer = Conv(64, 64, 3, activate=True)
    assert layer.weight.std().item() == pytest.approx(1, abs=0.02)
    assert layer(torch.randn(2, 64, 48, 48)).square().mean().item() == pytest.approx(1, abs=0.06)


def test_resampling_equals_scipys_upfirdn():
    x, taps = torch.randn(1, 1, 8, 6), np.array([1, 3, 3, 1]) / 8
    up = upfirdn(2 * taps, upfirdn(2 * taps, x[0, 0], up=2, axis=0), up=2, axis=1)[1:-1, 1:-1]
    down = upfirdn(taps, upfirdn(taps, x[0, 0], axis=0), axis=1)[2:-2:2, 2:-2:2]
    np.testing.assert_allclose(upsample(x)[0, 0], up, atol=1e-6)
    np.testing.assert_allclose(downsample(x)[0, 0], down, atol=1e-6)


@pytest.mark.parametrize("resample", [upsample, downsample, lambda x: blur(x, 1), lambda x: blur(x, 2)])
def test_resampling_has_first_and_second_derivatives(resample):
    x = torch.randn(1, 2, 4, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(resample, x)
    assert torch.autograd.gradgradcheck(resample, x)
