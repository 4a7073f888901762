"""Both phases in plain torch, a block of query cells at a time, so that memory stays linear in the pixels.

On a GPU a block is large, so there are a few batched operations, and none of them waits for the device.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from gpa.attention.geometry import Grid
from gpa.attention.tensors import to_rows, widen, without_autocast
from gpa.attention.tiles import compose, padding_bias, partition, tiles_per_block

# A logit this far below the best has a weight under 1e-19. Kept, it would breed denormal numbers, which are slow.
_NEGLIGIBLE = -44.0


def unavailable(q: Tensor) -> str | None:
    return None


def route(q: Tensor, k: Tensor, kappa: int, grid: Grid) -> Tensor:
    with without_autocast(q):
        # With ceil_mode, a partial block averages its real pixels only.
        q, k = (F.avg_pool2d(widen(x), grid.downsample, ceil_mode=True) for x in (q, k))
        cells, padding, keys = partition(q, grid.cell), padding_bias(q, grid.cell), to_rows(k)
        batch, count, size, _ = cells.shape
        bias = _key_bias(keys, grid)[:, None]
        step = tiles_per_block(batch * size * keys.shape[1], q.device)
        routes = []
        for start in range(0, count, step):
            block = cells[:, start : start + step]
            logits = torch.baddbmm(bias, block.flatten(1, 2), keys.mT, alpha=grid.product_scale)
            affinity = logits.log_softmax(2).unflatten(1, block.shape[1:3])
            affinity += padding[start : start + step, :, None]
            # Summed as logarithms, so that keys whose affinity underflows still rank in order.
            routes.append(_top_indices(affinity.logsumexp(2), kappa))
        return torch.cat(routes, 1)


def forward(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, grid: Grid) -> Tensor:
    tiles = _Tiles(q, k, v, routes, grid)
    out = q.new_empty(*tiles.cells.shape[:2], v.shape[1])
    with without_autocast(q):
        for block, _, _, values, weights in tiles.blocks():
            out[block] = weights @ values
    return _images(out, tiles.side, q)


def backward(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, d_out: Tensor, grid: Grid) -> tuple[Tensor, ...]:
    tiles = _Tiles(q, k, v, routes, grid)
    side, wide = tiles.side, torch.promote_types(q.dtype, torch.float32)
    incoming, d_cells = partition(d_out, side).flatten(0, 1), q.new_empty(tiles.cells.shape)
    d_keys, d_values = (x.new_zeros(x.shape, dtype=wide) for x in (tiles.keys, tiles.values))
    with without_autocast(q):
        for block, queries, keys, values, weights in tiles.blocks():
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


class _Tiles:
    """The batch's cells (m, queries, C), key blocks (n, d², C), value blocks (n, d², Cv) and routes (m, κ)."""

    def __init__(self, q: Tensor, k: Tensor, v: Tensor, routes: Tensor, grid: Grid) -> None:
        self.grid, self.side = grid, grid.downsample * grid.cell
        self.cells = partition(q, self.side).flatten(0, 1)
        self.keys, self.values = (partition(x, grid.downsample).flatten(0, 1) for x in (k, v))
        self.routes = (routes + grid.blocks(k) * torch.arange(len(q), device=q.device)[:, None, None]).flatten(0, 1)
        self.bias = _key_bias(widen(self.keys), grid) + padding_bias(k, grid.downsample).repeat(len(q), 1)

    def blocks(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor, Tensor]]:
        """For each block of cells: its place, its queries, their relevant keys and values, and the weights."""
        relevant = self.routes.shape[1] * self.keys.shape[1]
        numbers = relevant * (self.cells.shape[1] + self.keys.shape[2] + self.values.shape[2])
        step = tiles_per_block(numbers, self.cells.device)
        for start in range(0, len(self.cells), step):
            block = slice(start, start + step)
            queries, chosen = widen(self.cells[block]), self.routes[block].flatten()
            keys, values, bias = (
                widen(x.index_select(0, chosen)).reshape(len(queries), relevant, -1)
                for x in (self.keys, self.values, self.bias)
            )
            logits = torch.baddbmm(bias.mT, queries, keys.mT, alpha=self.grid.product_scale)
            logits -= logits.amax(2, keepdim=True)
            yield block, queries, keys, values, F.threshold(logits, _NEGLIGIBLE, -torch.inf, inplace=True).softmax(2)


def _images(tiles: Tensor, side: int, like: Tensor) -> Tensor:
    return compose(tiles.to(like.dtype).unflatten(0, (len(like), -1)), side, *like.shape[2:])


def _key_bias(keys: Tensor, grid: Grid) -> Tensor:
    return -grid.scale * keys.square().sum(-1) if grid.euclidean else keys.new_zeros(keys.shape[:-1])


def _top_indices(scores: Tensor, count: int) -> Tensor:
    """`topk` in which the lowest index wins a tie: ranks integers made of the score's bits, then the index."""
    bits = scores.float().view(torch.int32).long()
    ordered = torch.where(bits < 0, bits ^ 0x7FFFFFFF, bits)
    return (ordered * 2**31 - torch.arange(scores.shape[-1], device=scores.device)).topk(count).indices
