"""Grid Partitioned Attention: the paper's Algorithm 1, for sequences, images and video."""

from typing import Any

import torch
from torch import Tensor, nn

from gpa.attention import operators, torch_backend
from gpa.attention.backends import Backend, check_backend
from gpa.attention.inputs import Affinity, check_layer, check_mask, check_sides, logit_scale, merge_heads, split_heads
from gpa.attention.tensors import channels_last, masked
from gpa.attention.tiles import Grid, Sides, as_video, per_axis


def route(
    q: Tensor,
    k: Tensor,
    downsample: Sides = 4,
    cell: Sides = 2,
    kappa: int = 12,
    affinity: Affinity = "dot",
    scale: float | None = None,
    backend: Backend = "auto",
    *,
    key_mask: Tensor | None = None,
    query_mask: Tensor | None = None,
) -> Tensor:
    """Phase 1, for one head: the relevant keys of each query cell, best first, without gradient.

    Returns int64 (B, cells, κ). Cells and the downsampled keys are both numbered in scan-line order. κ is cut to the
    number of downsampled keys, and the lowest index wins a tie. `torch_backend.cell_scores` has the plain steps.
    """
    check_layer(kappa=kappa)
    q, k, _ = split_heads(q, k, k, 1)
    settings = _settings(q, downsample, cell, affinity, scale, backend)
    check_mask("key_mask", key_mask, k)
    check_mask("query_mask", query_mask, q)
    return torch.ops.gpa.route(q.detach(), k.detach(), kappa, *settings, key_mask, query_mask)


def attend(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    routes: Tensor,
    downsample: Sides = 4,
    cell: Sides = 2,
    affinity: Affinity = "dot",
    scale: float | None = None,
    backend: Backend = "auto",
    *,
    key_mask: Tensor | None = None,
    query_mask: Tensor | None = None,
) -> Tensor:
    """Phase 2, for one head: each query cell attends to the keys under its `routes`, as `route` returns them."""
    q, k, v = split_heads(q, k, v, 1)
    settings = _settings(q, downsample, cell, affinity, scale, backend)
    check_mask("key_mask", key_mask, k)
    check_mask("query_mask", query_mask, q)
    # The compiler takes no function with a rule for forward mode, and the bare operator would ignore that mode.
    operator = torch.ops.gpa.attend if torch.compiler.is_compiling() else operators.Attend.apply
    return masked(operator(masked(q, query_mask), k, v, routes, *settings, key_mask)[0], query_mask)


def grid_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    downsample: Sides = 4,
    cell: Sides = 2,
    kappa: int = 12,
    affinity: Affinity = "dot",
    scale: float | None = None,
    backend: Backend = "auto",
    heads: int = 1,
    *,
    key_mask: Tensor | None = None,
    query_mask: Tensor | None = None,
    return_weights: bool = False,
) -> Any:
    """Attend from q (B, C, *size) to k (B, C, *key size) and v (B, Cv, *key size); returns (B, Cv, *size).

    A size is (N,), (H, W) or (T, H, W).

    Args:
        downsample: the factor d by which phase 1 pools queries and keys: one number, or one for each axis.
        cell: the side of a query cell, in downsampled pixels, likewise.
        kappa: how many downsampled keys each cell keeps.
        affinity: logits are `scale · qᵀk` ("dot") or `−scale · ‖q−k‖²` ("euclidean").
        scale: None means 1/√(C/heads).
        backend: "torch", "native" (CPU) or "triton" (GPU); "auto" takes the fastest that can run.
        heads: equal groups of channels, each routed and attended on its own.
        key_mask: bool (B, *key size), in which True takes part. A query with no key gives zeros.
        query_mask: bool (B, *size), likewise; the other queries steer nothing and give zeros. Without it, queries of
            the keys' size share the padding at the end of `key_mask`: those in it steer no real query's routing.
        return_weights: also return each query's weights over its own keys, and those keys' indices in the flattened
            key size. Both are (B, *size, keys), or (B, heads, *size, keys) with several heads, and have no gradient.
    """
    check_layer(heads=heads)
    q, k, v = split_heads(q, k, v, heads)
    masks = {}
    for name, mask, x in (("key_mask", key_mask, k), ("query_mask", query_mask, q)):
        if mask is not None:
            check_mask(name, mask, x[::heads])
            masks[name] = mask.repeat_interleave(heads, 0)
    # A back end that has to copy would otherwise do so for each phase and each pass.
    q, k, v = (x if x.is_cpu and x.is_contiguous() else channels_last(x) for x in (q, k, v))
    routes = route(q, k, downsample, cell, kappa, affinity, scale, backend, **masks)
    out = merge_heads(attend(q, k, v, routes, downsample, cell, affinity, scale, backend, **masks), heads)
    if not return_weights:
        return out
    grid = Grid(downsample, cell, affinity == "euclidean", logit_scale(q, scale)).fitted(q, k)
    sparse = torch_backend.sparse_weights(q.detach(), k.detach(), routes, grid, **masks)
    return out, *(x if heads == 1 else x.unflatten(0, (len(out), heads)) for x in sparse)


class GridAttention(nn.Module):
    """`grid_attention` as a module. It has no parameters."""

    def __init__(
        self,
        downsample: Sides = 4,
        cell: Sides = 2,
        kappa: int = 12,
        affinity: Affinity = "dot",
        scale: float | None = None,
        backend: Backend = "auto",
        heads: int = 1,
    ) -> None:
        super().__init__()
        check_sides(downsample=downsample, cell=cell)
        check_layer(affinity, scale, kappa=kappa, heads=heads)
        check_backend(backend)
        self.downsample, self.cell, self.kappa = downsample, cell, kappa
        self.affinity, self.scale, self.backend, self.heads = affinity, scale, backend, heads

    def forward(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        key_mask: Tensor | None = None,
        return_weights: bool = False,
        query_mask: Tensor | None = None,
    ) -> Any:
        settings = self.downsample, self.cell, self.kappa, self.affinity, self.scale, self.backend, self.heads
        return grid_attention(
            q, k, v, *settings, key_mask=key_mask, query_mask=query_mask, return_weights=return_weights
        )

    def grid(self, q: Tensor) -> Grid:
        """The layer's grid, for the queries of one head."""
        return Grid(self.downsample, self.cell, self.affinity == "euclidean", logit_scale(q, self.scale))

    def extra_repr(self) -> str:
        return f"downsample={self.downsample}, cell={self.cell}, kappa={self.kappa}, affinity={self.affinity}"


def _settings(q: Tensor, downsample: Sides, cell: Sides, affinity: str, scale: float | None, backend: str) -> tuple:
    """The arguments that both operators take before their masks, checked."""
    check_sides(q.ndim - 2, downsample=downsample, cell=cell)
    check_layer(affinity, scale)
    check_backend(backend)
    sides = (as_video(per_axis(side, q.ndim - 2)) for side in (downsample, cell))
    return *sides, affinity == "euclidean", logit_scale(q, scale), backend
