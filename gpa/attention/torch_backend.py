"""Both phases in plain torch, a block of query cells at a time, so that memory stays linear in the pixels."""

from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.function import once_differentiable

from gpa.attention.inputs import to_rows, widen, without_autocast
from gpa.attention.tiles import compose, padding_bias, partition, tiles_per_block

# A logit this far below the best has a weight under 1e-19. Kept, it would breed denormal numbers, which are slow.
_NEGLIGIBLE = -44.0


def route(q: Tensor, k: Tensor, downsample: int, cell: int, kappa: int, euclidean: bool, scale: float) -> Tensor:
    with torch.no_grad(), without_autocast(q):
        # With ceil_mode, a partial block averages its real pixels only.
        q, k = (F.avg_pool2d(widen(x), downsample, ceil_mode=True) for x in (q, k))
        cells, padding, keys = partition(q, cell), padding_bias(q, cell), to_rows(k)
        batch, count, size, _ = cells.shape
        bias = _key_bias(keys, euclidean, scale)[:, None]
        step = tiles_per_block(batch * size * keys.shape[1], q.device)
        routes = []
        for start in range(0, count, step):
            block = cells[:, start : start + step]
            logits = torch.baddbmm(bias, block.flatten(1, 2), keys.mT, alpha=_product_scale(euclidean, scale))
            affinity = logits.log_softmax(2).unflatten(1, block.shape[1:3]) + padding[start : start + step, :, None]
            # Summed as logarithms, so that keys whose affinity underflows still rank in order.
            routes.append(_top_indices(affinity.logsumexp(2), kappa))
        return torch.cat(routes, 1)


def attend(
    q: Tensor, k: Tensor, v: Tensor, routes: Tensor, downsample: int, cell: int, euclidean: bool, scale: float
) -> Tensor:
    cells, keys, values = partition(q, downsample * cell), partition(k, downsample), partition(v, downsample)
    # The batch is folded into the tiles, so each image's routes move to its own keys.
    routes = routes + keys.shape[1] * torch.arange(len(q), device=q.device)[:, None, None]
    padding = padding_bias(k, downsample).repeat(len(q), 1)
    out = _Attend.apply(*(x.flatten(0, 1) for x in (cells, keys, values, routes)), padding, euclidean, scale)
    return compose(out.unflatten(0, cells.shape[:2]), downsample * cell, *q.shape[2:])


def _product_scale(euclidean: bool, scale: float) -> float:
    """−scale·‖q−k‖² is 2·scale·qᵀk − scale·‖k‖², up to a term in q alone that softmax ignores."""
    return 2 * scale if euclidean else scale


def _key_bias(keys: Tensor, euclidean: bool, scale: float) -> Tensor:
    return -scale * keys.square().sum(-1) if euclidean else keys.new_zeros(keys.shape[:-1])


def _top_indices(scores: Tensor, count: int) -> Tensor:
    """`topk` in which the lowest index wins a tie: ranks integers made of the score's bits, then the index."""
    bits = scores.float().view(torch.int32).long()
    ordered = torch.where(bits < 0, bits ^ 0x7FFFFFFF, bits)
    return (ordered * 2**31 - torch.arange(scores.shape[-1], device=scores.device)).topk(count).indices


class _Attend(torch.autograd.Function):
    """Phase 2 on tiles: cells (m, queries, C), keys (n, d², C), values (n, d², Cv), routes (m, κ), padding (n, d²).

    Nothing but the inputs is kept: the backward pass gathers each block's keys and makes its weights again.
    """

    @staticmethod
    def forward(
        ctx: Any,
        cells: Tensor,
        keys: Tensor,
        values: Tensor,
        routes: Tensor,
        padding: Tensor,
        euclidean: bool,
        scale: float,
    ) -> Tensor:
        ctx.save_for_backward(cells, keys, values, routes, padding)
        ctx.logits = euclidean, scale
        out = cells.new_empty(*cells.shape[:2], values.shape[2])
        with without_autocast(cells):
            for block, _, _, v, weights in _blocks(cells, keys, values, routes, padding, euclidean, scale):
                out[block] = weights @ v
        return out

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_out: Tensor) -> tuple[Tensor | None, ...]:
        cells, keys, values, routes, padding = ctx.saved_tensors
        euclidean, scale = ctx.logits
        wide = torch.promote_types(cells.dtype, torch.float32)
        d_cells = torch.empty_like(cells)
        d_keys, d_values = keys.new_zeros(keys.shape, dtype=wide), values.new_zeros(values.shape, dtype=wide)
        with without_autocast(cells):
            for block, q, k, v, weights in _blocks(cells, keys, values, routes, padding, euclidean, scale):
                d_block, chosen = widen(d_out[block]), routes[block].flatten()
                d_weights = d_block @ v.mT
                d_products = weights * (d_weights - (weights * d_weights).sum(2, keepdim=True))
                d_products *= _product_scale(euclidean, scale)
                d_k = d_products.mT @ q
                if euclidean:
                    d_k -= d_products.sum(1)[:, :, None] * k
                d_cells[block] = d_products @ k
                d_keys.index_add_(0, chosen, d_k.view(-1, *keys.shape[1:]))
                d_values.index_add_(0, chosen, (weights.mT @ d_block).view(-1, *values.shape[1:]))
        return d_cells, d_keys.to(keys.dtype), d_values.to(values.dtype), None, None, None, None


def _blocks(
    cells: Tensor, keys: Tensor, values: Tensor, routes: Tensor, padding: Tensor, euclidean: bool, scale: float
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor, Tensor]]:
    """For each block of cells: its place, its queries, their relevant keys and values, and the attention weights."""
    relevant = routes.shape[1] * keys.shape[1]
    step = tiles_per_block(relevant * (cells.shape[1] + keys.shape[2] + values.shape[2]), cells.device)
    for start in range(0, len(cells), step):
        block = slice(start, start + step)
        q, chosen = widen(cells[block]), routes[block].flatten()
        k, v = (widen(x.index_select(0, chosen)).reshape(len(q), relevant, x.shape[2]) for x in (keys, values))
        bias = _key_bias(k, euclidean, scale) + padding.index_select(0, chosen).view(len(q), relevant)
        logits = torch.baddbmm(bias[:, None], q, k.mT, alpha=_product_scale(euclidean, scale))
        logits -= logits.amax(2, keepdim=True)
        yield block, q, k, v, F.threshold(logits, _NEGLIGIBLE, -torch.inf, inplace=True).softmax(2)
