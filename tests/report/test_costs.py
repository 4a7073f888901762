"""FLOPs against counts by hand."""

import pytest
import torch
import torch.nn.functional as F

from gpa.attention import FullAttention, GridAttention
from gpa.inference.exporting import GatheredAttention
from gpa.report.costs import count_flops

Q, K, V = torch.randn(2, 6, 16, 24), torch.randn(2, 6, 32, 16), torch.randn(2, 10, 32, 16)
FULL = 2 * 2 * (16 * 24) * (32 * 16) * (6 + 10)


@pytest.mark.parametrize("heads", [1, 2])
def test_grid_attention_costs_its_routing_and_its_relevant_keys(heads):
    layer = GridAttention(downsample=4, cell=2, kappa=3, heads=heads)
    routing, attending = 2 * (4 * 6) * (8 * 4) * 6, 2 * (16 * 24) * (3 * 4 * 4) * (6 + 10)
    assert count_flops(layer, Q, K, V) == 2 * (routing + attending) == count_flops(GatheredAttention(layer), Q, K, V)


@pytest.mark.parametrize("native", [True, False])
def test_full_attention_costs_the_same_in_every_kernel(native):
    assert count_flops(FullAttention("euclidean", native=native), Q, K, V) == FULL


def test_a_users_attention_counts_on_the_cpu():
    class Own(torch.nn.Module):
        def forward(self, x):
            return F.scaled_dot_product_attention(x, x, x)

    assert count_flops(Own(), torch.randn(1, 2, 50, 8)) == 2 * 2 * 50 * 50 * (8 + 8)
