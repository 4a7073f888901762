"""Layers that run in torch's operators, with their written-out gradients, against a layer as StyleGAN2 defines it."""

from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
from hypothesis import example, given
from hypothesis import strategies as st

from gpa import kernels
from gpa.models.ops import blur, fused
from tests.instruction_sets import BUILDS, built_for
from tests.models.test_fused import KINDS, STYLES, example_layer


@pytest.fixture(autouse=True, scope="module")
def every_layer_is_wide():
    with patch.object(fused, "_MOST_FILTERS", 0):
        yield


def with_weights_for_each_image(images, weight, bias, modulations, constants):
    (stride, padding, transposed), outputs = constants.geometry, []
    weight = constants.scale * (weight.transpose(0, 1) if transposed else weight)
    for n, image in enumerate(images[:, None]):
        own = weight if modulations is None else weight * modulations[n, :, None, None]
        if constants.demodulate:
            own = constants.gain * own / (own.square().sum((1, 2, 3), keepdim=True) + 1e-8).sqrt()
        if transposed:
            outputs.append(blur(F.conv_transpose2d(image, own.transpose(0, 1), stride=stride), 1, gain=4.0))
        else:
            outputs.append(F.conv2d(image, own, None, stride, padding))
    shift = 0 if bias is None else constants.gain * bias[:, None, None]
    return F.leaky_relu(torch.cat(outputs) + shift, constants.slope)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize(("bias", "slope"), [(True, 0.2), (False, 1.0)])
def test_a_layer_and_each_of_its_gradients_are_stylegan2s(kind, style, bias, slope):
    tensors, constants = example_layer((2, 5, 7, 6), 4, kind, bias, style, slope)
    tensors = [x if x is None else x.double().requires_grad_() for x in tensors]
    found, expected = (layer(*tensors, constants) for layer in (fused.fused_layer, with_weights_for_each_image))
    torch.testing.assert_close(found, expected)
    d_out, inputs = torch.randn_like(found), [x for x in tensors if x is not None]
    for wanted in (inputs, *inputs):
        gradients = (torch.autograd.grad(x, wanted, d_out, retain_graph=True) for x in (found, expected))
        torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("instruction_set", BUILDS[:2])
@pytest.mark.parametrize("dtype", fused._KERNEL_DTYPES)
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 40), st.integers(3, 30), st.integers(3, 30)),
    outputs=st.integers(1, 40),
    kind=st.sampled_from(["pointwise", "same", "down", "up"]),
)
@example(shape=(2, 261, 9, 8), outputs=331, kind="same")  # several tasks along both axes of the weights
def test_first_and_second_derivatives_equal_torchs_in_float64(instruction_set, dtype, shape, outputs, kind):
    tensors, constants = example_layer(shape, outputs, kind, style=None, slope=1.0)

    def gradients(layer, stored):
        inputs = [y.to(dtype).to(stored).clone().requires_grad_() for y in tensors[:3]]
        with torch.autocast("cpu", enabled=dtype == torch.bfloat16):
            loss = layer(*inputs, None, constants).to(stored).square().mean()
        (slope,) = torch.autograd.grad(loss, inputs[0], create_graph=True)
        return torch.autograd.grad(loss + slope.square().sum(), inputs, materialize_grads=True)

    tolerance = 1e-4 if dtype == torch.float32 else 3e-2
    with built_for(instruction_set):
        ours = gradients(fused.fused_layer, torch.float32)
    for found, expected in zip(ours, gradients(with_weights_for_each_image, torch.float64), strict=True):
        torch.testing.assert_close(found.double(), expected, rtol=0, atol=tolerance * expected.abs().max().item())


def test_no_weight_gradient_is_computed_unless_it_is_asked_for(monkeypatch):
    calls = []
    monkeypatch.setattr(kernels, "call", lambda name, *_: calls.append(name))
    (x, weight, *rest), constants = example_layer((1, 4, 8, 8), 4, "same")
    with built_for("avx2"):
        fused.fused_layer(x.requires_grad_(), weight.requires_grad_(), *rest, constants).sum().backward(inputs=[x])
        assert calls == []
        fused.fused_layer(x, weight, *rest, constants).sum().backward()
    assert calls == ["gpa_weight_gradient"]
