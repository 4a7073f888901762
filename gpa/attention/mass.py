"""How much of phase 1's attention the relevant keys capture."""

import torch
from torch import Tensor

from gpa.attention.grid import GridAttention
from gpa.attention.inputs import logit_scale, split_heads
from gpa.attention.tensors import to_rows, widen, without_autocast
from gpa.attention.tiles import padding_bias, partition, pool, tiles_per_block


@torch.no_grad()
def captured_mass(layer: GridAttention, q: Tensor, k: Tensor) -> Tensor:
    """Entry κ − 1 is the share of a cell's downsampled attention on its best κ keys, averaged over the cells."""
    q, k, _ = split_heads(q, k, k, layer.heads)
    scale = logit_scale(q, layer.scale)
    with without_autocast(q):
        q, k = (pool(widen(x), layer.downsample) for x in (q, k))
        cells, real, keys = partition(q, layer.cell), padding_bias(q, layer.cell).exp(), to_rows(k)[:, None]
        total, step = (
            keys.new_zeros(keys.shape[2]),
            tiles_per_block(cells[:, 0, :, 0].numel() * keys.shape[2], q.device),
        )
        for block, present in zip(cells.split(step, 1), real.split(step), strict=True):
            logits = (block.flatten(1, 2)[:, None] @ keys.mT).view(*block.shape[:3], -1)
            if layer.affinity == "euclidean":
                logits = 2 * logits - keys.square().sum(3)[:, :, None]
            weights = ((logits * scale).softmax(3) * (present / present.sum(1, keepdim=True))[:, :, None]).sum(2)
            total += weights.sort(2, descending=True).values.sum((0, 1))
    return total.cumsum(0) / (cells.shape[0] * cells.shape[1])
