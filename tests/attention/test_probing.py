import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from gpa.attention import FullAttention, GridAttention, NystromAttention, PerformerAttention
from gpa.attention.probing import Probe


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([1, 2]), st.integers(1, 5))
def test_the_probe_finds_the_moments_of_the_dense_weights(height, width, heads, channels):
    q, k = torch.randn(2, 4, 3, 5), torch.randn(2, 4, height, width)
    logits = torch.einsum("bhcq,bhck->bhqk", *(x.flatten(2).unflatten(1, (heads, -1)) for x in (q, k)))
    weights = logits.softmax(3).mean(1)
    places = torch.cartesian_prod(torch.arange(height), torch.arange(width)).flip(1).float()
    places -= places.mean(0)
    mean = weights @ places
    variance = (weights * (places - mean[:, :, None]).square().sum(3)).sum(2)

    probe = Probe(FullAttention(scale=1.0, heads=heads), q, k, torch.zeros(2, heads * channels, height, width))
    position, spread = probe.position_and_width()
    torch.testing.assert_close(position.flatten(2).mT, mean, atol=1e-4, rtol=0)
    torch.testing.assert_close(spread.flatten(1).square(), variance, atol=1e-3, rtol=0)
    assert probe.keys_in_use() == (sum(len(x.unique()) for x in weights.argmax(2)) / 2, height * width)


@pytest.mark.parametrize("layer", [GridAttention(2, 2, 12), NystromAttention(16), PerformerAttention(8, 16)])
def test_queries_that_are_all_alike_use_one_key_in_every_kind_of_attention(layer):
    keys = torch.randn(1, 8, 32, 32)
    assert Probe(layer, torch.ones(1, 8, 32, 32), keys, keys).keys_in_use() == (1, 256)


def test_keys_are_counted_in_blocks_at_a_large_level():
    places = torch.stack(torch.meshgrid(torch.arange(64.0), torch.arange(32.0), indexing="ij"))[None]
    values = torch.zeros(1, 16, 64, 32)
    assert Probe(FullAttention("euclidean"), places[:, :, :8], places, values).keys_in_use() == (2 * 8, 16 * 8)
