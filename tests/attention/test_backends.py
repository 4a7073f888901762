"""What each CPU back end owes beyond the oracle's small shapes: hard cases, repeatability, safety and compiling."""

import logging

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import gpa
from gpa import kernels
from gpa.attention import attend, backends, native, route, torch_backend
from gpa.attention.tensors import channels_last
from gpa.attention.tiles import Grid
from tests.attention import oracle
from tests.attention.test_grid import assert_matches_oracle, tensors
from tests.instruction_sets import BUILDS, built_for


def results(q, k, v, **options):
    inputs = [x.detach().requires_grad_() for x in (q, k, v)]
    out = gpa.grid_attention(*inputs, **options)
    return out, *torch.autograd.grad(out.square().sum(), inputs)


@pytest.mark.parametrize(
    ("channels", "queries", "keys", "downsample", "cell", "kappa"),
    [
        ((320, 320), (8, 8), (12, 12), 2, 2, 12),  # pivot-128's cells
        ((160, 160), (16, 16), (16, 20), 4, 2, 12),  # pivot-256's
        ((128, 128), (16, 8), (24, 16), 8, 1, 4),  # chal-512's
        ((531, 67), (5, 6), (6, 7), 2, 1, 4),  # more channels than one pass of the product takes
        ((3, 2), (23, 19), (30, 27), 1, 12, 700),  # cells of several strips, and hundreds of keys
        ((5, 3), (9, 9), (7, 5), 10**9, 10**9, 10**9),
    ],
)
def test_wide_deep_and_oversized_settings(backend, channels, queries, keys, downsample, cell, kappa):
    assert_matches_oracle(*tensors(2, channels, queries, keys), backend, downsample, cell, kappa, "euclidean")


def test_non_contiguous_inputs(backend):
    q, k, v = tensors(2, (12, 4), (10, 26), (9, 14))
    assert_matches_oracle(
        q[:, ::2, :, 1::2], k[:, 6:].mT, v[:1].mT.expand(2, -1, -1, -1), backend, 2, 2, 5, "euclidean"
    )


def test_every_cell_picking_the_same_keys(backend):
    q, k, v = tensors(2, (6, 4), (30, 30))
    k[:, :, 4:] += 4  # far from every query
    routes = route(q, k, 2, 1, 14, "euclidean", backend=backend)
    assert (routes.sort(2).values == torch.arange(14)).all()
    assert_matches_oracle(q, k, v, backend, 2, 1, 14, "euclidean")


def test_a_route_may_name_a_block_twice(backend):
    q, k, v = tensors(2, (16, 5), (8, 8), (6, 6))
    routes = torch.randint(9, (2, 4, 3), generator=torch.Generator().manual_seed(0)).repeat(1, 1, 2)
    oracle.assert_same_with_gradients(  # every weight is halved and counted twice
        lambda *x: attend(*x, routes, 2, 2, "euclidean", backend=backend),
        lambda *x: attend(*(y.double() for y in x), routes[..., :3], 2, 2, "euclidean", backend="torch"),
        (q, k, v),
        2e-5,
    )


@pytest.mark.parametrize("build", BUILDS)
def test_rows_that_are_read_in_place_give_the_bits_of_staged_ones_on_any_threads(build):
    """Channels-last float32 in whole vectors is read in place, and the default layout is staged."""
    q, k, v = tensors(2, (32, 48), (70, 50), (30, 45))
    mask = torch.rand(2, 30, 45, generator=torch.Generator().manual_seed(0)) < 0.8
    k, v = (x.where(mask[:, None], torch.nan) for x in (k, v))
    options, threads = {"affinity": "euclidean", "backend": "native", "key_mask": mask}, torch.get_num_threads()
    with built_for(build):
        staged = results(q, k, v, **options)
        try:
            for count in (1, 2, 4):
                torch.set_num_threads(count)
                in_place = results(*map(channels_last, (q, k, v)), **options)
                torch.testing.assert_close(in_place, staged, rtol=0, atol=0)
        finally:
            torch.set_num_threads(threads)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_many_chunks_repeat_bit_for_bit_and_agree_with_float64(backend, dtype):
    q, k, v = (x.to(dtype) for x in tensors(2, (24, 20), (90, 70), (50, 60)))
    options, threads = {"affinity": "euclidean", "backend": backend}, torch.get_num_threads()
    first = results(q, k, v, **options)
    try:
        for count in (1, 3, 7) if backend == "native" else (threads,):
            torch.set_num_threads(count)
            torch.testing.assert_close(results(q, k, v, **options), first, rtol=0, atol=0)
    finally:
        torch.set_num_threads(threads)
    routes = route(q, k, **options)
    oracle.assert_same_with_gradients(
        lambda *x: attend(*x, routes, **options),
        lambda *x: attend(*(y.double() for y in x), routes, affinity="euclidean", backend="torch"),
        (q, k, v),
        2e-5 if dtype == torch.float32 else 1e-2,
    )


@given(
    spoiled=st.integers(0, 2),
    value=st.sampled_from([torch.nan, torch.inf, -torch.inf, 3e38]),
    step=st.sampled_from([1, 7, 1000]),
    affinity=st.sampled_from(["dot", "euclidean"]),
)
def test_non_finite_input_stays_in_its_own_image(backend, spoiled, value, step, affinity):
    inputs, options = tensors(), {"downsample": 2, "kappa": 5, "affinity": affinity, "backend": backend}
    clean = results(*inputs, **options)
    inputs[spoiled][0].view(-1)[::step] = value
    found = results(*inputs, **options)
    torch.testing.assert_close([x[1] for x in found], [x[1] for x in clean])
    if value != value and step == 1:
        assert found[0][0].isnan().all()


@pytest.mark.parametrize("index", [-1, 12, 2**40])
def test_a_route_outside_the_keys_is_refused(backend, index):
    q, k, v = tensors()
    routes = route(q, k, kappa=2)
    routes[1, 2, 1] = index
    with pytest.raises(ValueError, match="12 downsampled keys"):
        attend(q, k, v, routes, backend=backend)
    with pytest.raises(ValueError, match="outside the downsampled keys"):
        native.forward(q, k, v, routes, Grid(4, 2, False, 1.0))


def test_the_operators_check_their_own_arguments(backend):
    q, k, v = tensors()
    routes, settings = route(q, k), (4, 2, True, 0.5, backend)
    with pytest.raises(ValueError, match="batch size and positions"):
        torch.ops.gpa.attend(q, k, v[:, :, 1:], routes, *settings)
    with pytest.raises(TypeError, match="one dtype"), torch.autocast("cpu"):
        torch.ops.gpa.attend(q, k.bfloat16(), v, routes, *settings)
    with pytest.raises(ValueError, match="incoming gradient"):
        torch.ops.gpa.attend_backward(q, k, v, routes, v, *settings)
    with pytest.raises(RuntimeError, match="no second derivative"):
        out = gpa.grid_attention(q.requires_grad_(), k, v, backend=backend)
        torch.autograd.grad(out.sum(), q, create_graph=True)[0].sum().backward()


@pytest.mark.parametrize("name", ["torch", "native"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_opcheck(name, dtype):
    q, k, v = (x.to(dtype) for x in tensors())
    routes, settings = route(q, k, 2, 2, 5), (2, 2, True, 0.4, name)
    torch.library.opcheck(torch.ops.gpa.route, (q, k, 5, *settings))
    torch.library.opcheck(torch.ops.gpa.attend_backward, (q, k, v, routes, q[:, :4], *settings))
    torch.library.opcheck(torch.ops.gpa.attend, (*(x.requires_grad_() for x in (q, k, v)), routes, *settings))


def test_an_empty_batch_has_empty_gradients(backend):
    inputs = tensors(batch=0)
    assert [x.shape for x in results(*inputs, backend=backend)[1:]] == [x.shape for x in inputs]


def test_the_layer_compiles_as_one_graph_for_changing_sizes():
    layer = gpa.GridAttention(2, 2, 5, "euclidean", heads=2)
    compiled = torch.compile(layer, fullgraph=True)
    for queries in ((13, 10), (16, 7)):
        oracle.assert_same_with_gradients(compiled, layer, tensors(queries=queries))


def test_auto_is_native_on_a_cpu_under_mixed_precision_too(monkeypatch):
    calls, call = [], kernels.call
    monkeypatch.setattr(kernels, "call", lambda name, *rest: (calls.append(name), call(name, *rest)))
    with torch.autocast("cpu", torch.bfloat16):
        results(*(x.bfloat16() for x in tensors()))
    assert calls == ["gpa_route", "gpa_forward", "gpa_backward"]


def test_without_the_kernel_auto_uses_torch_and_says_so_once(monkeypatch, caplog):
    monkeypatch.setattr(kernels, "library", lambda: "its kernel was not built")
    backends._say_once.cache_clear()
    with caplog.at_level(logging.WARNING):
        torch.testing.assert_close(results(*tensors()), results(*tensors(), backend="torch"), rtol=0, atol=0)
    assert ["slower torch back end" in message for message in caplog.messages] == [True]
    with pytest.raises(RuntimeError, match="native back end cannot run: its kernel was not built"):
        gpa.grid_attention(*tensors(), backend="native")


def test_the_torch_path_is_a_few_large_operations_on_a_gpu_and_never_waits():
    """On the meta device, which like a GPU gets large blocks, and on which reading a value raises."""
    products = []

    class Products(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            products.extend([function] * ("bmm" in str(function)))
            return function(*args, **(kwargs or {}))

    x, grid = torch.empty(1, 160, 256, 256, device="meta"), Grid(4, 2, True, 0.1)
    with Products():
        routes = torch_backend.route(x, x, 12, grid)
        assert (
            torch_backend.backward(x, x, x, routes, torch_backend.forward(x, x, x, routes, grid), grid)[1].shape
            == x.shape
        )
    assert len(products) <= 15
