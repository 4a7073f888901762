from functools import partial

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import gpa
from gpa.attention import route
from tests.attention import oracle
from tests.attention.padding import assert_as_alone
from tests.attention.test_forms import cases, mask_for
from tests.attention.test_grid import AFFINITIES, tensors


@st.composite
def batches(draw):
    axes = draw(st.integers(1, 3))
    size = st.tuples(*[st.integers(1, {1: 90, 2: 15, 3: 7}[axes])] * axes)
    sides = st.tuples(*[st.integers(1, 3)] * axes)
    return {
        "sizes": draw(st.lists(st.tuples(size, size), min_size=1, max_size=3)),
        "extra": draw(st.integers(0, 5)),
        "downsample": draw(sides),
        "cell": draw(sides),
        "kappa": draw(st.integers(1, 5)),
        "affinity": draw(st.sampled_from(AFFINITIES)),
        "heads": draw(st.integers(1, 2)),
    }


TOKENS = {"sizes": [((650,), (650,))], "extra": 350, "downsample": 16, "cell": 4, "kappa": 8}


@given(batch=batches(), fill=st.sampled_from([0.0, 7.0, torch.nan, torch.inf]))
@example(batch=TOKENS, fill=7.0)
def test_a_padded_batch_gives_each_item_the_result_and_the_gradients_that_it_has_alone(backend, batch, fill):
    assert_as_alone(fill=fill, backend=backend, **batch)


@given(batch=batches())
@example(batch=TOKENS)
def test_padded_self_attention_needs_only_the_key_mask(backend, batch):
    sizes = [(size, size) for size, _ in batch["sizes"]]
    assert_as_alone(fill=7.0, query_mask=False, backend=backend, **batch | {"sizes": sizes})


@given(case=cases, share=st.sampled_from([0.7, 0.1]))
def test_any_query_mask_routes_as_the_oracle_does(case, share):
    q, k, _ = tensors(**case)
    options = {name: case[name] for name in ("downsample", "cell", "affinity")}
    options |= {"key_mask": mask_for(k, 0.7), "query_mask": mask_for(q, share)}
    routes, scores = route(q, k, kappa=case["kappa"], **options), oracle.cell_affinity(q, k, **options)
    torch.testing.assert_close(scores.gather(2, routes), scores.topk(routes.shape[2]).values, rtol=1e-3, atol=1e-250)


def test_cross_attention_of_equal_sizes_keeps_every_query_under_a_foreground_mask(backend):
    q, k, v = tensors(queries=(13, 10), keys=(13, 10))
    mask = torch.zeros(2, 13, 10, dtype=torch.bool)
    mask[:, 3:10, 1:7] = True
    layer = partial(gpa.GridAttention(2, 2, 3, backend=backend), q, k, v, mask)
    assert torch.equal(layer(), layer(query_mask=torch.ones_like(mask)))


def test_cross_attention_to_keys_padded_to_the_queries_size_answers_every_query(backend):
    q, k, v = tensors(queries=(100,), keys=(100,))
    mask, layer = (torch.arange(100) < 65).expand(2, -1), gpa.GridAttention(2, 4, 3, backend=backend)
    alone, uncut = layer(q, k[..., :65], v[..., :65]), torch.arange(100) // 8 != 8
    torch.testing.assert_close(layer(q, k, v, mask, query_mask=torch.ones_like(mask)), alone)
    found = layer(q, k, v, mask)
    torch.testing.assert_close(found[..., uncut], alone[..., uncut])
    assert found.all()


@pytest.mark.parametrize("heads", [1, 2])
def test_a_masked_query_has_no_weights(heads):
    q, k, v = tensors()
    mask = mask_for(q, 0.5)
    q = q.where(mask[:, None], torch.nan)
    _, weights, _ = gpa.grid_attention(q, k, v, heads=heads, query_mask=mask, return_weights=True)
    sums = weights.sum(-1).view(2, heads, 13, 10)
    torch.testing.assert_close(sums, mask[:, None].expand_as(sums).float())


def test_masks_compile_as_one_graph():
    q, k, v = tensors()
    layer = partial(gpa.grid_attention, kappa=3, heads=2, key_mask=mask_for(k, 0.7), query_mask=mask_for(q, 0.7))
    oracle.assert_same_with_gradients(torch.compile(layer, fullgraph=True, backend="aot_eager"), layer, (q, k, v))
