"""Sequences, video, masks, returned weights, layouts and torch.func."""

import re
from functools import partial

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import forward_ad

import gpa
from gpa.attention import route
from gpa.attention.tensors import channels_last
from tests.attention import oracle
from tests.attention.test_backends import results
from tests.attention.test_grid import AFFINITIES, assert_matches_oracle, tensors
from tests.runs import ROOT


def cases_with(axes):
    def each(most):
        return st.tuples(*[st.integers(1, most)] * axes)

    size = each({1: 150, 2: 19, 3: 7}[axes])
    return st.fixed_dictionaries(
        {
            "batch": st.integers(1, 3),
            "channels": st.tuples(st.integers(1, 37), st.integers(1, 37)),
            "queries": size,
            "keys": size,
            "downsample": each(23 if axes == 1 else 4) | st.integers(1, 3),
            "cell": each(3) | st.integers(1, 3),
            "kappa": st.integers(1, 20),
            "affinity": st.sampled_from(AFFINITIES),
        }
    )


cases = st.integers(1, 3).flatmap(cases_with)


def mask_for(k, share):
    return torch.rand(len(k), *k.shape[2:], generator=torch.Generator().manual_seed(2)) < share


@given(case=cases, share=st.sampled_from([None, 0.7, 0.1, 0.0]), last=st.tuples(*[st.booleans()] * 3))
def test_every_form_and_layout_equals_the_dense_oracle(backend, case, share, last):
    q, k, v = (channels_last(x) if wanted else x for x, wanted in zip(tensors(**case), last, strict=True))
    assert_matches_oracle(q, k, v, backend, key_mask=None if share is None else mask_for(k, share), **case)


@given(case=cases, value=st.sampled_from([torch.nan, torch.inf, 3e38]), share=st.sampled_from([0.7, 0.1]))
def test_a_masked_key_has_no_effect_whatever_it_holds(backend, case, value, share):
    q, k, v = tensors(**case)
    mask = mask_for(k, share)
    options = {name: case[name] for name in ("downsample", "cell", "kappa", "affinity")}
    run = partial(results, key_mask=mask, backend=backend, **options)
    spoiled = run(q, *(x.where(mask[:, None], value) for x in (k, v)))
    torch.testing.assert_close(spoiled, run(q, k, v), rtol=0, atol=0)
    assert not any(x.masked_select(~mask[:, None]).any() for x in spoiled[2:])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("affinity", AFFINITIES)
def test_the_default_layout_gives_the_same_bits_when_the_keys_do_not_all_stay_staged(backend, dtype, affinity):
    inputs = [x.to(dtype) for x in tensors(2, (19, 21), (3, 30, 41), (2, 45, 70))]
    run = partial(results, downsample=(1, 2, 3), cell=(2, 1, 2), kappa=3, affinity=affinity, backend=backend)
    exact = {"rtol": 0, "atol": 0} if backend == "native" else {}
    torch.testing.assert_close(run(*inputs), run(*map(channels_last, inputs)), **exact)


@pytest.mark.parametrize("affinity", AFFINITIES)
@pytest.mark.parametrize("value", [torch.inf, -torch.inf, torch.nan])
def test_one_key_that_is_not_finite_shows_alike_in_every_back_end(backend, affinity, value):
    q, k, v = tensors()
    k[0, 2, 5, 7] = value
    layer = partial(gpa.grid_attention, q, k, v, 2, 2, 3, affinity)
    assert layer(backend=backend)[0].isnan().any()
    torch.testing.assert_close(layer(backend=backend), layer(backend="torch"), equal_nan=True)


@given(case=cases, heads=st.integers(1, 2))
def test_the_returned_weights_are_the_oracles_and_rebuild_the_output(case, heads):
    q, k, v = (x.repeat_interleave(heads, 1) for x in tensors(**case))
    options = {name: case[name] for name in ("downsample", "cell", "affinity")} | {"key_mask": mask_for(k, 0.7)}
    out, weights, places = gpa.grid_attention(q, k, v, kappa=case["kappa"], heads=heads, return_weights=True, **options)
    assert weights.shape[:-1] == (len(q), *[heads] * (heads > 1), *q.shape[2:]) and places.shape == weights.shape
    keys, (q, k, v, out) = k[0, 0].numel(), (x.chunk(heads, 1)[-1] for x in (q, k, v, out))
    weights, places = (x.reshape(len(q), heads, -1, x.shape[-1])[:, -1] for x in (weights, places))
    dense = torch.zeros(*weights.shape[:2], keys).scatter_add(2, places, weights)
    identity = torch.eye(keys).view(1, keys, *k.shape[2:]).expand(len(q), *[-1] * (k.ndim - 1))
    expected = oracle.masked_attention(q, k, identity, route(q, k, kappa=case["kappa"], **options), **options)
    torch.testing.assert_close(dense, expected.flatten(2).mT.float(), rtol=0, atol=2e-5)
    torch.testing.assert_close(v.flatten(2) @ dense.mT, out.flatten(2), rtol=0, atol=1e-4)


@pytest.mark.parametrize("axes", [(0, 0, 0, 0), (2, None, None, 0), (None, 0, 1, None)])
def test_vmap_and_per_sample_gradients_equal_a_loop(backend, axes):
    def loss(q, k, v, mask):
        masks = {"key_mask": mask, "query_mask": q[:, 0] < 1}
        out = gpa.grid_attention(q, k, v, 2, 2, 3, "euclidean", backend=backend, heads=2, **masks)
        return out.square().sum(), out

    def gradients(q, k, v, mask):
        leaves = [x.detach().requires_grad_() for x in (q, k, v)]
        total, out = loss(*leaves, mask)
        return *torch.autograd.grad(total, leaves), out

    q, k, v = tensors(batch=6)
    whole = [x.unflatten(0, (3, 2)) for x in (q, k, v, mask_for(k, 0.8))]
    given = [x[0] if axis is None else x.movedim(0, axis) for x, axis in zip(whole, axes, strict=True)]
    found, out = torch.vmap(torch.func.grad(loss, (0, 1, 2), has_aux=True), axes)(*given)
    loop = [gradients(*(x[0 if axis is None else n] for x, axis in zip(whole, axes, strict=True))) for n in range(3)]
    torch.testing.assert_close([*found, out], [torch.stack(x) for x in zip(*loop, strict=True)])


def test_vmap_takes_images_in_any_layout():
    inputs = [x.mT for x in tensors()]
    found = torch.vmap(gpa.grid_attention)(*(x[:, None] for x in inputs))
    torch.testing.assert_close(found[:, 0], gpa.grid_attention(*inputs))


def test_forward_mode_is_refused():
    q, k, v = tensors()
    with pytest.raises(NotImplementedError, match="no forward-mode"):
        torch.func.jvp(gpa.grid_attention, (q, k, v), (q, k, v))
    with pytest.raises(NotImplementedError, match="no forward-mode"), forward_ad.dual_level():
        gpa.grid_attention(q, k, forward_ad.make_dual(v, v))


def test_the_examples_of_the_layers_page_run():
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/attention.md").read_text(), re.DOTALL)
    exec("\n".join(blocks), names := {})
    assert names["tokens"].grad.abs().sum() > 0 and names["clip"].grad.abs().sum() > 0
    # With every key kept, the block's attention is torch's at the real tokens.
    q, k, v = torch.randn(3, 2, 4, 50, 8)
    mask = torch.arange(50) < torch.tensor([[50], [31]])
    expected = torch.nn.functional.scaled_dot_product_attention(q, k, v, mask[:, None, None])
    torch.testing.assert_close(names["sparse_attention"](q, k, v, mask), expected * mask[:, None, :, None])
    block, tokens = names["Block"](16, heads=2), torch.randn(1, 1000, 16)
    torch.testing.assert_close(block(tokens, torch.arange(1000)[None] < 650)[:, :650], block(tokens[:, :650]))
