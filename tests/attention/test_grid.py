import subprocess
import sys
from functools import partial

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

import gpa
from gpa.attention import attend, route, torch_backend
from tests.attention import oracle

AFFINITIES = ["dot", "euclidean"]
sizes = st.tuples(st.integers(1, 22), st.integers(1, 22))
cases = st.fixed_dictionaries(
    {
        "batch": st.integers(1, 3),
        "channels": st.tuples(st.integers(1, 37), st.integers(1, 37)),
        "queries": sizes,
        "keys": sizes,
        "downsample": st.integers(1, 5),
        "cell": st.integers(1, 3),
        "kappa": st.integers(1, 30),
        "affinity": st.sampled_from(AFFINITIES),
        "scale": st.sampled_from([None, 0.05, 0.5]),
    }
)
ODD = {"batch": 2, "channels": (7, 5), "queries": (37, 23), "keys": (29, 31), "downsample": 4, "cell": 2, "kappa": 5}


def tensors(batch=2, channels=(6, 4), queries=(13, 10), keys=(9, 14), **_):
    rng = torch.Generator().manual_seed(0)
    shapes = (channels[0], *queries), (channels[0], *keys), (channels[1], *keys)
    return [torch.randn(batch, *shape, generator=rng) for shape in shapes]


def assert_matches_oracle(
    q, k, v, backend, downsample, cell, kappa, affinity, scale=None, tolerance=2e-5, key_mask=None, **_
):
    every_query = None if key_mask is None else torch.ones_like(q[:, 0], dtype=torch.bool)
    routes = route(q, k, downsample, cell, kappa, affinity, scale, backend, key_mask=key_mask, query_mask=every_query)
    scores = oracle.cell_affinity(q, k, downsample, cell, affinity, scale, key_mask)
    # Comparing the chosen keys' scores, not their indices, allows for near-ties.
    best = scores.topk(min(kappa, scores.shape[2])).values
    torch.testing.assert_close(scores.gather(2, routes), best, rtol=1e-3, atol=1e-250)
    assert (routes.sort(2).values.diff(dim=2) > 0).all()
    options = {"downsample": downsample, "cell": cell, "affinity": affinity, "scale": scale, "key_mask": key_mask}
    oracle.assert_same_with_gradients(
        partial(gpa.grid_attention, kappa=kappa, backend=backend, query_mask=every_query, **options),
        partial(oracle.masked_attention, routes=routes, **options),
        (q, k, v),
        tolerance,
    )


@given(case=cases)
@example(case=ODD | {"affinity": "dot"})
@example(case=ODD | {"affinity": "euclidean"})
def test_output_and_gradients_equal_the_dense_oracle(backend, case):
    assert_matches_oracle(*tensors(**case), backend, **case)


@pytest.mark.parametrize("affinity", AFFINITIES)
def test_logits_in_the_hundreds(backend, affinity):
    q, k, v = tensors()
    assert_matches_oracle(q * 6, k * 6, v, backend, 2, 2, 6, affinity, scale=1.0, tolerance=2e-4)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_sixteen_bit_inputs_keep_float32_logits(backend, dtype):
    q, k, v = tensors()
    q, k, v = ((q + 20).to(dtype), (k + 20).to(dtype), v.to(dtype))  # ‖k‖² is about 2,400: bfloat16 rounds it by 8
    with torch.autocast("cpu", dtype):
        assert gpa.grid_attention(q, k, v, backend=backend).dtype == dtype
        assert_matches_oracle(q, k, v, backend, 2, 2, 6, "euclidean", tolerance=2e-2)


def test_blocks_of_cells_give_the_same_as_one_block(monkeypatch):
    monkeypatch.setattr(torch_backend, "tiles_per_block", lambda *_: 5)
    assert_matches_oracle(*tensors(**ODD), "torch", affinity="euclidean", **ODD)


@pytest.mark.parametrize("affinity", AFFINITIES)
@pytest.mark.parametrize("kappa", [12 * 16 // 4, 1000])
def test_all_keys_relevant_is_full_attention(backend, affinity, kappa):
    layer = gpa.GridAttention(downsample=2, cell=2, kappa=kappa, affinity=affinity, backend=backend)
    oracle.assert_same_with_gradients(layer, partial(oracle.attention, affinity=affinity), tensors(keys=(12, 16)))


def test_one_cell_gives_one_global_key_set(backend):
    q, k, v = tensors(batch=1, queries=(8, 8), keys=(8, 8))
    chosen = oracle.logits(q, k, "dot").softmax(2).sum(1)[0].topk(5).indices
    expected = oracle.attention(q, *(x.flatten(2)[:, :, chosen, None] for x in (k, v)))
    found = gpa.grid_attention(q, k, v, downsample=1, cell=8, kappa=5, backend=backend)
    torch.testing.assert_close(found, expected.float())


def test_the_lowest_index_wins_a_tie(backend):
    q, k = torch.ones(1, 3, 8, 8), torch.zeros(1, 3, 20, 20)
    k[:, :, 10:12, 4:6] = 1  # downsampled key 52
    assert route(q, k, downsample=2, kappa=4, backend=backend)[0].tolist() == [[52, 0, 1, 2]] * 4


def test_each_head_routes_and_attends_on_its_own(backend):
    q, k, v = tensors()
    layer = partial(gpa.grid_attention, downsample=2, kappa=3, backend=backend)
    halves = [layer(*half) for half in zip(q.chunk(2, 1), k.chunk(2, 1), v.chunk(2, 1), strict=True)]
    torch.testing.assert_close(layer(q, k, v, heads=2), torch.cat(halves, 1))


def test_an_empty_batch_gives_an_empty_result(backend):
    assert gpa.grid_attention(*tensors(batch=0), backend=backend).shape == (0, 4, 13, 10)


def test_float64_passes_gradcheck():
    inputs = [x.double().requires_grad_() for x in tensors(1, (2, 2), (5, 3), (4, 5))]
    assert torch.autograd.gradcheck(gpa.GridAttention(2, 1, 2, "euclidean"), inputs)


def test_backward_keeps_no_gathered_keys(backend):
    inputs, saved = [x.requires_grad_() for x in tensors(1, (16, 16), (64, 64), (64, 64))], []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()), lambda x: x):
        gpa.grid_attention(*inputs, backend=backend)
    assert saved == [inputs[0].numel()] * 3 + [64 * 12]  # q, k, v, and κ routes for each cell


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kappa": 0}, "kappa"),
        ({"downsample": 1.5}, "downsample"),
        ({"cell": -1}, "cell"),
        ({"heads": 4}, "heads=4 does not divide"),
        ({"affinity": "cosine"}, "affinity"),
        ({"scale": float("nan")}, "scale"),
        ({"scale": "1"}, "scale"),
        ({"backend": "fast"}, "backend"),
        ({"q": torch.zeros(2, 6, 13)}, r"all \(B, C, N\)"),
        ({"q": torch.zeros(2, 6, 0, 3)}, "not empty"),
        ({"q": torch.zeros(2, 5, 13, 10)}, "same batch size and channels"),
        ({"v": torch.zeros(2, 4, 9, 9)}, "batch size and positions"),
        ({"downsample": (2, 2, 2)}, "one for each of the 2 axes"),
        ({"cell": (2, 0)}, "cell"),
        ({"key_mask": torch.ones(2, 9, 14)}, "key_mask must be a bool"),
        ({"key_mask": torch.ones(2, 14, 9, dtype=torch.bool), "heads": 2}, r"key_mask must be \(2, 9, 14\)"),
        ({"query_mask": torch.ones(2, 13, 10)}, "query_mask must be a bool"),
        ({"query_mask": torch.ones(2, 9, 14, dtype=torch.bool), "heads": 2}, r"query_mask must be \(2, 13, 10\)"),
        ({"v": torch.zeros(2, 4, 9, 14, dtype=torch.int32)}, "torch.int32"),
        ({"v": torch.zeros(2, 4, 9, 14, dtype=torch.float64)}, "one dtype"),
        ({"v": torch.zeros(2, 4, 9, 14, device="meta")}, "one device"),
    ],
)
def test_bad_arguments_are_refused_by_name(backend, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gpa.grid_attention(**dict(zip("qkv", tensors(), strict=True)) | {"backend": backend} | change)


def test_attend_refuses_routes_of_another_grid(backend):
    q, k, v = tensors()
    with pytest.raises(ValueError, match="routes must be"):
        attend(q, k, v, route(q, k, downsample=2), downsample=4, backend=backend)


def test_importing_the_layer_loads_nothing_but_torch():
    code = "import sys, torch; old = set(sys.modules); import gpa; print(*set(sys.modules) - old)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {name.split(".")[0] for name in loaded} - sys.stdlib_module_names - {"torch"} == {"gpa"}
