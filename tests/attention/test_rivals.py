from functools import partial
from itertools import pairwise

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from gpa.attention import FullAttention, NoAttention, NystromAttention, PerformerAttention
from tests.attention import oracle


def tensors(channels=6, values=10):
    return torch.randn(2, channels, 7, 5), torch.randn(2, channels, 6, 8), torch.randn(2, values, 6, 8)


@pytest.mark.parametrize("affinity", ["dot", "euclidean"])
@pytest.mark.parametrize("native", [False, True])
def test_full_attention_equals_the_oracle_through_the_fused_kernels(affinity, native):
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        oracle.assert_same_with_gradients(
            FullAttention(affinity, native=native), partial(oracle.attention, affinity=affinity), tensors()
        )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_full_attention_keeps_the_euclidean_bias_in_sixteen_bits(dtype):
    q, k, v = tensors(channels=64)
    q, k, v = (q + 50).to(dtype), (k + 50).to(dtype), v.to(dtype)  # ‖k‖²/2 is beyond float16's range
    found = FullAttention("euclidean", native=False)(q, k, v)
    torch.testing.assert_close(found.double(), oracle.attention(q, k, v, "euclidean"), atol=0.03, rtol=0)


def test_compiled_full_attention_keeps_the_euclidean_bias_of_its_rounded_keys():
    def attention(q, k, v):  # the compiler fuses these casts with what follows
        return FullAttention("euclidean", native=False)(q.bfloat16(), k.bfloat16(), v.bfloat16())

    q, k, v = tensors(channels=64)
    inputs = q + 50, k + 50, v
    expected = oracle.attention(*(x.bfloat16() for x in inputs), "euclidean")
    torch.testing.assert_close(torch.compile(attention, fullgraph=True)(*inputs).double(), expected, atol=0.03, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_full_attentions_sixteen_bit_gradients_include_the_bias(dtype):
    layer, inputs = FullAttention("euclidean", native=False), [x.to(dtype) for x in tensors()]
    oracle.assert_same_with_gradients(layer, partial(oracle.attention, affinity="euclidean"), inputs, 3e-2)


def test_nystrom_with_every_pixel_as_a_landmark_is_full_attention():
    inputs = [x.double() for x in tensors()]
    oracle.assert_same_with_gradients(NystromAttention(rank=100, iterations=None), oracle.attention, inputs, 1e-6)


def test_nystroms_iteration_converges_to_the_exact_pseudo_inverse():
    q, k, v = (3 * x.double() for x in tensors())
    exact = NystromAttention(rank=4, iterations=None)(q, k, v)
    torch.testing.assert_close(NystromAttention(rank=4, iterations=30)(q, k, v), exact)


def test_nystrom_is_exact_where_pixels_equal_their_landmark():
    q, k = (torch.randn(1, 6, 4, 2).double().repeat_interleave(3, 2).repeat_interleave(3, 3) for _ in "qk")
    v = torch.randn(1, 3, 12, 6).double()
    torch.testing.assert_close(NystromAttention(rank=8, iterations=None)(q, k, v), oracle.attention(q, k, v))


def test_performers_error_falls_as_its_rank_grows():
    q, k, v = tensors(channels=4)
    q, k = q / 2, k / 2
    exact = oracle.attention(q, k, v)
    errors = [
        sum((PerformerAttention(4, rank)(q, k, v) - exact).abs().mean() for _ in range(10)) for rank in (8, 128, 2048)
    ]
    assert all(finer < coarser / 2 for coarser, finer in pairwise(errors))  # unbiased: about a quarter each time


def test_performer_is_the_ratio_of_its_papers_feature_sums():
    layer = PerformerAttention(6, 32)

    def favor(q, k, v):
        q, k = (x.double().flatten(2).mT * 6**-0.25 for x in (q, k))
        q, k = (torch.exp(x @ layer.projection.double().T - (x**2).sum(2, keepdim=True) / 2) for x in (q, k))
        weights = q @ k.mT
        return (v.double().flatten(2) @ (weights / weights.sum(2, keepdim=True)).mT).unflatten(2, (7, 5))

    oracle.assert_same_with_gradients(layer, favor, tensors())


def test_performers_features_are_orthogonal_in_blocks():
    block = PerformerAttention(8, 20).projection[8:16]
    products = block @ block.T
    torch.testing.assert_close(products, products.diag().diag(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("make", [FullAttention, partial(NystromAttention, 6)])
def test_heads_attend_separately(make):
    q, k, v = tensors()
    halves = [make()(*half) for half in zip(q.chunk(2, 1), k.chunk(2, 1), v.chunk(2, 1), strict=True)]
    torch.testing.assert_close(make(heads=2)(q, k, v), torch.cat(halves, 1))


def test_no_attention_is_zero_in_the_queries_shape():
    assert torch.equal(NoAttention()(*tensors()), torch.zeros(2, 10, 7, 5))
