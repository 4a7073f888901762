import pytest
import torch
import torch.nn.functional as F
from hypothesis import example, given
from hypothesis import strategies as st

from gpa import kernels
from gpa.models.ops import convolution
from tests.instruction_sets import BUILDS, built_for


@pytest.mark.parametrize("instruction_set", BUILDS[:2])
@pytest.mark.parametrize("dtype", convolution._OUR_DTYPES)
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 40), st.integers(3, 30), st.integers(3, 30)),
    outputs=st.integers(1, 40),
    kind=st.sampled_from([(1, 1, 0), (3, 1, 1), (3, 2, 0), "transposed"]),
)
@example(shape=(2, 261, 9, 8), outputs=331, kind=(3, 1, 1))  # several tasks along both axes of the weights
def test_first_and_second_derivatives_equal_torchs_in_float64(instruction_set, dtype, shape, outputs, kind):
    x, bias = torch.randn(shape), torch.randn(outputs)
    if kind == "transposed":
        weight = torch.randn(shape[1], outputs, 3, 3)
        ours, theirs = (
            lambda x, w, _, f=f: f(x, w, stride=2) for f in (convolution.conv_transpose2d, F.conv_transpose2d)
        )
    else:
        weight = torch.randn(outputs, shape[1], kind[0], kind[0])
        ours, theirs = (lambda x, w, b, f=f: f(x, w, b, *kind[1:]) for f in (convolution.conv2d, F.conv2d))

    def gradients(function, stored):
        inputs = [y.to(dtype).to(stored).clone().requires_grad_() for y in (x, weight, bias)]
        with torch.autocast("cpu", enabled=dtype == torch.bfloat16):
            loss = function(*inputs).to(stored).square().mean()
        (slope,) = torch.autograd.grad(loss, inputs[0], create_graph=True)
        return torch.autograd.grad(loss + slope.square().sum(), inputs, materialize_grads=True)

    tolerance = 1e-4 if dtype == torch.float32 else 3e-2
    with built_for(instruction_set):
        for found, expected in zip(gradients(ours, torch.float32), gradients(theirs, torch.float64), strict=True):
            torch.testing.assert_close(found.double(), expected, rtol=0, atol=tolerance * expected.abs().max().item())


def test_no_weight_gradient_is_computed_unless_it_is_asked_for(monkeypatch):
    calls = []
    monkeypatch.setattr(kernels, "call", lambda name, *_: calls.append(name))
    x, weight = torch.randn(1, 4, 8, 8, requires_grad=True), torch.randn(4, 4, 3, 3, requires_grad=True)
    with built_for("avx2"):
        convolution.conv2d(x, weight).sum().backward(inputs=[x])
        assert calls == []
        convolution.conv2d(x, weight).sum().backward()
    assert calls == ["gpa_weight_gradient"]
