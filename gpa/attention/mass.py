"""How much of phase 1's attention the relevant keys capture."""

import torch
from torch import Tensor

from gpa.attention.grid import GridAttention
from gpa.attention.inputs import split_heads
from gpa.attention.tensors import without_autocast
from gpa.attention.torch_backend import cell_scores


@torch.no_grad()
def captured_mass(layer: GridAttention, q: Tensor, k: Tensor) -> Tensor:
    """Entry κ − 1 is the share of a cell's downsampled attention on its best κ keys, averaged over the cells."""
    q, k, _ = split_heads(q, k, k, layer.heads)
    grid = layer.grid(q)
    with without_autocast(q):
        ranked = [scores.softmax(2).sort(2, descending=True).values.sum((0, 1)) for scores in cell_scores(q, k, grid)]
    return torch.stack(ranked).sum(0).cumsum(0) / (len(q) * grid.cells(q))
