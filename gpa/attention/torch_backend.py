"""Both phases in plain torch, a block of query cells at a time, so that memory stays linear in the pixels.

On a GPU a block is large, so there are a few batched operations, and none of them waits for the device.
"""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from gpa.attention.tensors import Mask, full_precision, masked, to_rows, widen
from gpa.attention.tiles import Grid, Sides, compose, partition, pool, tiles_along, tiles_per_block

# A logit this far below the best has a weight under 1e-19. Kept, it would breed denormal numbers, which are slow.
_NEGLIGIBLE = -44.0


def unavailable(q: Tensor) -> str | None:
    return None


def route(q: Tensor, k: Tensor, kappa: int, grid: Grid, key_mask: Mask = None, query_mask: Mask = None) -> Tensor:
    with full_precision(q):
        return torch.cat([_top_indices(scores, kappa) for scores in cell_scores(q, k, grid, key_mask, query_mask)], 1)


def cell_scores(q: Tensor, k: Tensor, grid: Grid, key_mask: Mask = None, query_mask: Mask = None) -> Iterator[Tensor]:
    """The log of each cell's summed attention on each downsampled key (B, cells, keys), a block of cells at a time."""
    for cells, steering, keys, bias in routing_inputs(q, k, grid, key_mask, query_mask):
        usable = bias.isfinite()
        logits = torch.baddbmm(bias.where(usable, -torch.inf), cells.flatten(1, 2), keys.mT, alpha=grid.product_scale)
        affinity = logits.log_softmax(2).unflatten(1, cells.shape[1:3]).masked_fill_(~steering, -torch.inf)
        # Summed as logarithms, so that keys whose affinity underflows still rank in order.
        yield affinity.logsumexp(2).where(usable, bias)


def routing_inputs(q: Tensor, k: Tensor, grid: Grid, key_mask: Mask, query_mask: Mask) -> Iterator[tuple[Tensor, ...]]:
    """By blocks of cells: the downsampled queries (B, cells, queries, C), which steer, the keys and their bias.

    The bias (B, 1, keys) is −∞ for a masked key, and ∞ for one that is not finite. Neither takes part in the softmax,
    and the second comes first, so that the fault shows in the output.
    """
    q, steering = _downsampled(q, query_mask, grid.downsample)
    keys, present = map(to_rows, _downsampled(k, key_mask, grid.downsample))
    finite = keys.square().sum(2) < torch.inf
    keys = keys.where(finite[..., None], 0)
    bias = grid.key_bias(keys).where(present[..., 0], -torch.inf).where(finite, torch.inf)[:, None]
    cells, steering = partition(q, grid.cell), partition(steering, grid.cell)
    step = tiles_per_block(len(cells) * cells.shape[2] * keys.shape[1], q.device)
    for start in range(0, cells.shape[1], step):
        yield cells[:, start : start + step], steering[:, start : start + step], keys, bias


def forward(
    q: Tensor, k: Tensor, v: Tensor, routes: Tensor, grid: Grid, key_mask: Mask = None, *kept: Tensor
) -> Tensor:
    tiles = _Tiles(q, k, v, routes, grid, key_mask)
    out, log_sums = q.new_empty(*tiles.cells.shape[:2], v.shape[1]), []
    with full_precision(q):
        for block, _, _, values, best, weights in tiles.blocks():
            out[block] = weights @ values
            if kept:
                log_sums.append(best - weights.amax(2, keepdim=True).log())
    if kept:  # finite for a query without a key too
        kept[0].copy_(_images(torch.cat(log_sums).nan_to_num(), grid.cell_sides(q), kept[0]))
    return _images(out, grid.cell_sides(q), q)


def backward(
    q: Tensor, k: Tensor, v: Tensor, routes: Tensor, d_out: Tensor, grid: Grid, key_mask: Mask = None, *_: Tensor
) -> tuple[Tensor, ...]:
    tiles = _Tiles(q, k, v, routes, grid, key_mask)
    side, wide = grid.cell_sides(q), torch.promote_types(q.dtype, torch.float32)
    incoming, d_cells = partition(d_out, side).flatten(0, 1), q.new_empty(tiles.cells.shape)
    d_keys, d_values = (x.new_zeros(x.shape, dtype=wide) for x in (tiles.keys, tiles.values))
    with full_precision(q):
        for block, queries, keys, values, _best, weights in tiles.blocks():
            d_block, chosen = widen(incoming[block]), tiles.routes[block].flatten()
            d_products = d_block @ values.mT
            d_products.sub_((weights * d_products).sum(2, keepdim=True)).mul_(weights).mul_(grid.product_scale)
            d_gathered = d_products.mT @ queries
            if grid.euclidean:
                d_gathered.addcmul_(d_products.sum(1)[:, :, None], keys, value=-1)
            d_cells[block] = d_products @ keys
            d_keys.index_add_(0, chosen, d_gathered.view(-1, *d_keys.shape[1:]))
            d_values.index_add_(0, chosen, (weights.mT @ d_block).view(-1, *d_values.shape[1:]))
    del tiles, incoming  # before composing, which copies
    return _images(d_cells, side, q), _images(d_keys, grid.downsample, k), _images(d_values, grid.downsample, v)


@torch.no_grad()
def sparse_weights(
    q: Tensor, k: Tensor, routes: Tensor, grid: Grid, key_mask: Mask = None, query_mask: Mask = None
) -> tuple[Tensor, Tensor]:
    """Each query's weights over its own keys, and those keys' places in scan-line order, both (B, *q's size, keys).

    Padding has the place 0 and the weight 0.
    """
    tiles, side = _Tiles(q, k, k[:, :1], routes, grid, key_mask), grid.cell_sides(q)
    with full_precision(q):
        weights = torch.cat([weights for *_, weights in tiles.blocks()]).unflatten(0, routes.shape[:2])
    places = torch.arange(math.prod(k.shape[2:]), device=k.device).view(1, 1, *k.shape[2:])
    places = partition(places, grid.downsample)[0, :, :, 0][routes].flatten(2)[:, :, None].expand_as(weights)
    weights, places = (compose(x, side, *q.shape[2:]) for x in (weights, places))
    return masked(weights, query_mask).movedim(1, -1), places.movedim(1, -1)


class _Tiles:
    """The batch's cells (m, queries, C), key blocks (n, keys, C), value blocks (n, keys, Cv) and routes (m, κ)."""

    def __init__(self, q: Tensor, k: Tensor, v: Tensor, routes: Tensor, grid: Grid, key_mask: Mask) -> None:
        self.grid, self.cells = grid, partition(q, grid.cell_sides(q)).flatten(0, 1)
        self.keys, self.values = (partition(masked(x, key_mask), grid.downsample).flatten(0, 1) for x in (k, v))
        self.routes = (routes + grid.blocks(k) * torch.arange(len(q), device=q.device)[:, None, None]).flatten(0, 1)
        present = torch.ones_like(k[:, :1], dtype=torch.bool) if key_mask is None else key_mask[:, None]
        present = partition(present, grid.downsample).flatten(0, 1)[..., 0]
        self.bias = grid.key_bias(widen(self.keys)).where(present, -torch.inf)

    def blocks(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor, Tensor, Tensor]]:
        """For each block of cells: its place, queries, relevant keys and values, best logits and weights."""
        relevant = self.routes.shape[1] * self.keys.shape[1]
        numbers = relevant * (self.cells.shape[1] + self.keys.shape[2] + self.values.shape[2])
        step = tiles_per_block(numbers, self.cells.device)
        for start in range(0, max(1, len(self.cells)), step):
            block = slice(start, start + step)
            queries, chosen = widen(self.cells[block]), self.routes[block].flatten()
            keys, values, bias = (
                widen(x.index_select(0, chosen)).reshape(len(queries), relevant, x.shape[2])
                for x in (self.keys, self.values, self.bias[..., None])
            )
            logits = torch.baddbmm(bias.mT, queries, keys.mT, alpha=self.grid.product_scale)
            best = logits.amax(2, keepdim=True)
            weights = F.threshold(logits.sub_(best), _NEGLIGIBLE, -torch.inf, inplace=True).softmax(2)
            yield block, queries, keys, values, best, weights.masked_fill_(best == -torch.inf, 0)  # without any key


def _downsampled(x: Tensor, mask: Mask, side: Sides) -> tuple[Tensor, Tensor]:
    """Each block's mean over the pixels that take part (B, C, *blocks), and whether it has any (B, 1, *blocks)."""
    means = pool(widen(masked(x, mask)), side)
    if mask is None:
        return means, torch.ones_like(means[:, :1], dtype=torch.bool)
    shares = pool(mask[:, None].to(means.dtype), side)
    return means / shares.clamp(min=1e-30), shares > 0


def _images(tiles: Tensor, side: Sides, like: Tensor) -> Tensor:
    count = math.prod(tiles_along(like.shape[2:], side))
    return compose(tiles.to(like.dtype).unflatten(0, (len(like), count)), side, *like.shape[2:])


def _top_indices(scores: Tensor, count: int) -> Tensor:
    """`topk` in which the lowest index wins a tie: ranks integers made of the score's bits, then the index."""
    bits = scores.float().view(torch.int32).long()
    ordered = torch.where(bits < 0, bits ^ 0x7FFFFFFF, bits)
    return (ordered * 2**31 - torch.arange(scores.shape[-1], device=scores.device)).topk(count).indices
