from unittest.mock import patch

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gpa.models.ops import blur, downsample, native, upsample
from gpa.models.ops.fused import fused_layer, plain_layer
from gpa.models.ops.native import Geometry, LayerConstants
from tests.instruction_sets import BUILDS, built_for

KINDS = {
    "pointwise": (1, Geometry()),
    "same": (3, Geometry(padding=1)),
    "down": (3, Geometry(stride=2)),
    "pointwise down": (1, Geometry(stride=2)),
    "up": (3, Geometry(stride=2, transposed=True)),
}
STYLES = [None, "modulated", "demodulated"]
SHAPES = st.tuples(st.integers(1, 3), st.integers(2, 40), st.integers(3, 20), st.integers(3, 36))
each_build = pytest.mark.parametrize("instruction_set", BUILDS)


@pytest.fixture(autouse=True, scope="module")
def native_on_any_cpu():
    with patch.object(native, "TUNED", True):
        yield


def example_layer(shape, outputs, kind, bias=True, style="demodulated", slope=0.2):
    """The four tensors of a layer, and its constants."""
    torch.manual_seed(0)
    kernel, geometry = KINDS[kind]
    channels = (shape[1], outputs) if geometry.transposed else (outputs, shape[1])
    tensors = torch.randn(shape), torch.randn(*channels, kernel, kernel), torch.randn(outputs) if bias else None
    modulation = None if style is None else torch.randn(shape[:2])
    return (*tensors, modulation), LayerConstants(geometry, 0.3, 1.5, slope, style == "demodulated")


def derivatives(function, tensors, dtype, second=False):
    """The output and the gradients of a loss. With `second`, the loss also has R1's penalty on the first input."""
    inputs = [None if x is None else x.to(dtype, copy=True).requires_grad_() for x in tensors]
    out = function(*inputs)
    # The square has no jump in its gradient where the activation bends. The concatenation makes that gradient a slice.
    loss = (torch.cat([out, out.detach()], 1).square() * torch.linspace(1, 2, out.shape[3])).mean()
    if second:
        loss = torch.autograd.grad(loss, inputs[0], create_graph=True)[0].square().sum()
    return out, *torch.autograd.grad(loss, [x for x in inputs if x is not None])


def assert_all_close(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours.double(), theirs, rtol=0, atol=1e-4 * theirs.abs().max().item())


@each_build
@settings(max_examples=20)
@given(
    shape=SHAPES,
    outputs=st.integers(1, 40),
    kind=st.sampled_from(list(KINDS)),
    options=st.tuples(st.booleans(), st.sampled_from(STYLES), st.sampled_from([0.2, 1.0])),
)
@example(shape=(2, 17, 25, 49), outputs=33, kind="same", options=(True, "demodulated", 0.2))  # several bands
@example(shape=(1, 1, 50, 69), outputs=5, kind="down", options=(True, None, 0.2))
@example(shape=(2, 5, 19, 17), outputs=3, kind="up", options=(True, "demodulated", 0.2))
@example(shape=(2, 4, 1, 1), outputs=4, kind="same", options=(True, "demodulated", 0.2))
def test_a_native_layer_and_its_gradients_equal_the_twins_in_float64(instruction_set, shape, outputs, kind, options):
    tensors, constants = example_layer(shape, outputs, kind, *options)
    with built_for(instruction_set), patch.object(native, "layer_backward", wraps=native.layer_backward) as spy:
        found = derivatives(lambda *x: fused_layer(*x, constants), tensors, torch.float32)
    assert spy.called
    assert_all_close(found, derivatives(lambda *x: plain_layer(*x, constants), tensors, torch.float64))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("style", STYLES)
def test_a_native_layers_second_derivatives_equal_the_twins(kind, style):
    tensors, constants = example_layer((2, 5, 7, 6), 4, kind, style=style)
    found = derivatives(lambda *x: fused_layer(*x, constants), tensors, torch.float32, second=True)
    assert_all_close(found, derivatives(lambda *x: plain_layer(*x, constants), tensors, torch.float64, second=True))


@each_build
@pytest.mark.parametrize("resample", [upsample, downsample, lambda x: blur(x, 1, 4.0), lambda x: blur(x, 2)])
@pytest.mark.parametrize("shape", [(1, 1, 2, 2), (2, 19, 6, 10)])
def test_native_resampling_and_its_gradient_equal_the_twins_in_float64(instruction_set, resample, shape):
    x = torch.randn(shape)
    with built_for(instruction_set):
        found = derivatives(resample, [x], torch.float32)
    assert_all_close(found, derivatives(resample, [x], torch.float64))


@each_build
def test_a_native_layer_repeats_bit_for_bit_on_several_threads(instruction_set):
    tensors, constants = example_layer((3, 9, 30, 30), 7, "same")
    with built_for(instruction_set), patch.object(torch, "get_num_threads", lambda: 3):
        first, second = (derivatives(lambda *x: fused_layer(*x, constants), tensors, torch.float32) for _ in range(2))
    assert all(map(torch.equal, first, second))
    assert_all_close(first, derivatives(lambda *x: plain_layer(*x, constants), tensors, torch.float64))


def test_a_native_layer_computes_no_weight_gradient_unless_it_is_asked_for():
    (x, weight, *rest), constants = example_layer((1, 4, 8, 8), 4, "same")
    out = fused_layer(x.requires_grad_(), weight.requires_grad_(), *rest, constants).sum()
    with patch.object(native, "layer_backward", wraps=native.layer_backward) as spy:
        out.backward(inputs=[x], retain_graph=True)
        torch.autograd.grad(out, x, retain_graph=True)
        torch.autograd.grad(out, weight, retain_graph=True)
        out.backward()
    assert [call.args[1][1] for call in spy.call_args_list] == [False, False, True, True]


def test_an_input_with_the_wrong_channels_never_reaches_the_kernel():
    (x, weight, *_), constants = example_layer((1, 4, 8, 8), 4, "same")
    with pytest.raises(RuntimeError, match="channels"):
        fused_layer(x[:, :3], weight, None, None, constants)


@pytest.mark.skipif(not BUILDS, reason="the kernels are not built")
def test_autocast_rounds_a_wide_layer_and_leaves_a_narrow_one_to_the_kernels():
    (narrow, constants), (wide, _) = (example_layer((2, channels, 6, 6), 96, "same") for channels in (16, 96))
    with torch.autocast("cpu", torch.bfloat16):
        outputs = [fused_layer(x.bfloat16(), *others, constants) for x, *others in (narrow, wide)]
    assert [x.dtype for x in outputs] == [torch.float32, torch.bfloat16]
    assert torch.equal(outputs[0], fused_layer(narrow[0].bfloat16().float(), *narrow[1:], constants))
