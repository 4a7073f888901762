"""We use a few private names of torch. If one went away, training would silently slow down, or fail far from here."""

from typing import get_args, get_type_hints

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from gpa.devices import cpu_has
from gpa.models.ops import native
from gpa.models.ops.fused import gradient_is_wanted


@pytest.mark.parametrize("feature", get_args(get_type_hints(cpu_has)["feature"]))
def test_torch_still_tells_whether_the_cpu_has_a_feature(feature):
    assert cpu_has(feature) is getattr(torch.cpu, f"_is_{feature}_supported")()


def test_the_engine_still_tells_which_gradients_a_backward_pass_uses():
    answers = []

    class Sum(torch.autograd.Function):
        @staticmethod
        def forward(ctx, a, b):
            return a + b

        @staticmethod
        def backward(ctx, grad):
            answers.append((gradient_is_wanted(ctx, 0), gradient_is_wanted(ctx, 1)))
            return grad, grad

    a, b = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    Sum.apply(a, b).backward()
    Sum.apply(a, b).backward(inputs=[b])
    Sum.apply(a, 2 * b).backward(inputs=[a])
    torch.autograd.grad(Sum.apply(a, b), a)
    assert answers == [(True, True), (False, True), (True, False), (True, False)]


def test_the_native_layers_step_aside_while_a_dispatch_mode_watches(monkeypatch):
    monkeypatch.setattr(native, "TUNED", True)
    x = torch.ones(1, 1, 4, 4)
    assert native.accepts(x)
    with FlopCounterMode(display=False):
        assert not native.accepts(x)
