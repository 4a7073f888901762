import logging
from functools import partial
from types import ModuleType, SimpleNamespace
from unittest.mock import MagicMock

import pytest
import torch

from gpa.attention import attend, backends, operators, route, torch_backend
from gpa.attention.tiles import Grid
from tests.attention import oracle

GRID = Grid(2, 2, True, 0.3)


@pytest.fixture
def substitute(monkeypatch, caplog):
    """Makes back ends that compute as torch does. Only passes move the clock, and torch's take a second each."""
    clock = SimpleNamespace(now=0.0)

    def make(forward=0.5, backward=0.5, spoil=lambda name, x: x, first=0.0, name="fast_backend"):
        backend = ModuleType(name)
        backend.batches = []

        def run_forward(*arguments):
            clock.now += forward + (0 if backend.batches else first)
            backend.batches.append(len(arguments[0]))
            return spoil("the output", torch_backend.forward(*arguments))

        def run_backward(*arguments):
            clock.now += backward
            return tuple(map(spoil, ("dq", "dk", "dv"), torch_backend.backward(*arguments)))

        backend.forward, backend.backward, backend.route = run_forward, run_backward, torch_backend.route
        backend.unavailable = torch_backend.unavailable
        return backend

    caplog.set_level(logging.INFO)
    monkeypatch.setattr(backends, "_choices", {})
    monkeypatch.setattr(backends, "perf_counter", lambda: clock.now)
    monkeypatch.setattr(backends, "torch_backend", make(1, 1, name="torch_backend"))
    return make


def tensors(batch=2, channels=6, height=8, dtype=torch.float32):
    return [torch.randn(batch, count, height, 7, dtype=dtype) for count in (channels, channels, 4)]


def choose(candidate, inputs=None, kappa=3, grid=GRID, masked=False):
    return backends.chosen_backend(candidate, *(inputs or tensors()), kappa, grid, masked)


def is_mask(x):
    return torch.is_tensor(x) and x.dtype == torch.bool


def fail(name, x):
    raise RuntimeError("out of shared memory")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_a_faster_back_end_that_differs_only_by_rounding_is_taken(substitute, dtype):
    candidate = substitute(spoil=lambda _, x: x * (1 + torch.finfo(dtype).eps))
    assert choose(candidate, tensors(dtype=dtype)) is candidate


@pytest.mark.parametrize(("forward", "backward"), [(0.5, 2), (2, 0.5), (1, 1)])
def test_both_passes_together_must_be_faster(substitute, forward, backward):
    assert choose(substitute(forward, backward)) is backends.torch_backend


def test_compiling_is_not_timed(substitute):
    candidate = substitute(first=100)
    assert choose(candidate) is candidate


@pytest.mark.parametrize("result", ["the output", "dq", "dk", "dv"])
@pytest.mark.parametrize("factor", [1.001, torch.nan])
def test_any_wrong_result_means_torch(substitute, caplog, result, factor):
    assert choose(substitute(spoil=lambda name, x: x * factor if name == result else x)) is backends.torch_backend
    assert f"differs from torch in {result}" in caplog.text and caplog.records[0].levelname == "WARNING"


def test_wrong_routes_mean_torch(substitute, caplog):
    candidate = substitute()
    candidate.route = lambda q, k, *rest: torch_backend.route(-q, k, *rest)
    assert choose(candidate) is backends.torch_backend and "routes to other keys" in caplog.text


@pytest.mark.parametrize("faulty", ["forward", "backward"])
def test_masked_kernels_are_tried_before_a_masked_call_gets_them(substitute, monkeypatch, caplog, faulty):
    candidate, (q, k, v) = substitute(), tensors()
    right, routes = getattr(candidate, faulty), route(q, k, 2, 2, 3)
    setattr(candidate, faulty, lambda *arguments: right(*(None if is_mask(x) else x for x in arguments)))
    monkeypatch.setattr(operators, "backend_for", lambda _, q, k, v, *rest: choose(candidate, (q, k, v), *rest))
    for mask in (None, k[:, 0] > 0):
        options = {"routes": routes, "downsample": 2, "cell": 2, "affinity": "dot", "key_mask": mask}
        oracle.assert_same_with_gradients(
            partial(attend, **options), partial(oracle.masked_attention, **options), (q, k, v)
        )
    assert ["uses the fast" in message for message in caplog.messages] == [True, False]


def test_a_failure_means_torch_and_is_not_tried_again(substitute, caplog):
    candidate = substitute(spoil=fail)
    assert choose(candidate) is choose(candidate) is backends.torch_backend
    assert len(candidate.batches) == len(caplog.records) == 1 and "out of shared memory" in caplog.text


@pytest.mark.parametrize("value", [torch.nan, torch.inf, 0.0])
def test_the_users_values_do_not_decide(substitute, value):
    inputs, right = [x.fill_(value) for x in tensors()], substitute()
    assert choose(right, inputs) is right
    assert choose(substitute(spoil=lambda _, x: 2 * x), inputs) is backends.torch_backend


def test_similar_inputs_share_one_trial_and_one_message(substitute, caplog):
    candidate = substitute()
    choose(candidate)
    runs = len(candidate.batches)
    assert choose(candidate, tensors(height=9), grid=Grid(2, 2, True, 5.0)) is candidate
    assert len(candidate.batches) == runs
    assert len(caplog.records) == 1 and "uses the fast back end" in caplog.text


def test_other_inputs_get_their_own_trial(substitute, caplog):
    candidate = substitute()
    for change in ({}, {"batch": 8}, {"channels": 7}, {"height": 64}, {"dtype": torch.float16}):
        choose(candidate, tensors(**change))
    choose(candidate, grid=Grid(2, 1, True, 0.3))
    assert choose(candidate, kappa=100) is candidate
    assert len(caplog.records) == 7


def test_a_large_batch_is_tried_in_part(substitute, monkeypatch):
    monkeypatch.setattr(backends, "_PIXELS", 3 * 8 * 7)
    choose(candidate := substitute(), tensors(batch=10))
    assert set(candidate.batches) == {3}


def test_the_random_state_and_the_inputs_are_left_alone(substitute):
    inputs, candidate = tensors(), substitute()
    state, copies = torch.get_rng_state(), [x.clone() for x in inputs]
    assert choose(candidate, inputs) is candidate
    assert torch.equal(torch.get_rng_state(), state) and all(map(torch.equal, inputs, copies))


@pytest.mark.parametrize("behaviour", [{}, {"forward": 9}, {"spoil": fail}])
def test_autograd_works_whichever_is_chosen(substitute, monkeypatch, caplog, behaviour):
    candidate, (q, k, v) = substitute(**behaviour), tensors()
    monkeypatch.setattr(operators, "backend_for", lambda _, q, k, v, *rest: choose(candidate, (q, k, v), *rest))
    options = {"routes": torch_backend.route(q, k, 3, GRID), "downsample": 2, "cell": 2, "affinity": "euclidean"}
    oracle.assert_same_with_gradients(
        partial(attend, **options), partial(oracle.masked_attention, **options), (q, k, v)
    )
    assert len(caplog.records) == 1 and ("uses the fast" in caplog.text) == (not behaviour)


@pytest.mark.parametrize(
    ("dtype", "reason", "interpreted", "tried"),
    [
        (torch.float32, None, False, True),
        (torch.float64, None, False, False),
        (torch.float32, "no Triton", False, False),
        (torch.float32, None, True, False),
    ],
)
def test_auto_on_a_gpu_tries_triton_only_if_it_can_run_there(monkeypatch, dtype, reason, interpreted, tried):
    triton = SimpleNamespace(unavailable=lambda _: reason, interpreted=lambda: interpreted)
    monkeypatch.setattr(backends, "triton_backend", triton)
    monkeypatch.setattr(backends, "chosen_backend", lambda candidate, *_: candidate)
    q = MagicMock(is_cuda=True, is_cpu=False, dtype=dtype, __len__=lambda _: 1)
    found = backends.backend_for("auto", q, q, q, 3, GRID, False)
    assert found is (triton if tried else torch_backend)
