"""Grid Partitioned Attention: the paper's Algorithm 1."""

import torch
from torch import Tensor, nn

from gpa.attention import operators  # noqa: F401  (registers torch.ops.gpa)
from gpa.attention.backends import Backend, check_backend
from gpa.attention.inputs import Affinity, check_counts, check_logits, logit_scale, merge_heads, split_heads
from gpa.attention.tensors import channels_last


def route(
    q: Tensor,
    k: Tensor,
    downsample: int = 4,
    cell: int = 2,
    kappa: int = 12,
    affinity: Affinity = "dot",
    scale: float | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """Phase 1, for one head: the relevant keys of each query cell, best first, without gradient.

    Returns int64 (B, cells, κ). Cells and the downsampled keys are both numbered in scan-line order. κ is cut to the
    number of downsampled keys, and the lowest index wins a tie.
    """
    _check_settings(affinity, scale, backend, downsample=downsample, cell=cell, kappa=kappa)
    q, k, _ = split_heads(q, k, k, 1)
    settings = downsample, cell, affinity == "euclidean", logit_scale(q, scale), backend
    return torch.ops.gpa.route(q.detach(), k.detach(), kappa, *settings)


def attend(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    routes: Tensor,
    downsample: int = 4,
    cell: int = 2,
    affinity: Affinity = "dot",
    scale: float | None = None,
    backend: Backend = "auto",
) -> Tensor:
    """Phase 2, for one head: each query cell attends to the κ·d² keys under its `routes`, as `route` returns them."""
    _check_settings(affinity, scale, backend, downsample=downsample, cell=cell)
    q, k, v = split_heads(q, k, v, 1)
    return torch.ops.gpa.attend(
        q, k, v, routes, downsample, cell, affinity == "euclidean", logit_scale(q, scale), backend
    )


def grid_attention(
    q: Tensor,
    k: Tensor,
    v: Tensor,
    downsample: int = 4,
    cell: int = 2,
    kappa: int = 12,
    affinity: Affinity = "dot",
    scale: float | None = None,
    backend: Backend = "auto",
    heads: int = 1,
) -> Tensor:
    """Attend from q (B, C, H, W) to k (B, C, Hk, Wk) and v (B, Cv, Hk, Wk); returns (B, Cv, H, W).

    Args:
        downsample: the factor d by which phase 1 pools queries and keys.
        cell: the side of a query cell, in downsampled pixels.
        kappa: how many downsampled keys each cell keeps.
        affinity: logits are `scale · qᵀk` ("dot") or `−scale · ‖q−k‖²` ("euclidean").
        scale: None means 1/√(C/heads).
        backend: "torch", "native" (CPU) or "triton" (GPU); "auto" takes the fastest that can run.
        heads: equal groups of channels, each routed and attended on its own.
    """
    check_counts(heads=heads)
    q, k, v = (channels_last(x) for x in split_heads(q, k, v, heads))  # once, for both phases and both passes
    routes = route(q, k, downsample, cell, kappa, affinity, scale, backend)
    return merge_heads(attend(q, k, v, routes, downsample, cell, affinity, scale, backend), heads)


class GridAttention(nn.Module):
    """`grid_attention` as a module. It has no parameters."""

    def __init__(
        self,
        downsample: int = 4,
        cell: int = 2,
        kappa: int = 12,
        affinity: Affinity = "dot",
        scale: float | None = None,
        backend: Backend = "auto",
        heads: int = 1,
    ) -> None:
        super().__init__()
        _check_settings(affinity, scale, backend, downsample=downsample, cell=cell, kappa=kappa, heads=heads)
        self.downsample, self.cell, self.kappa = downsample, cell, kappa
        self.affinity, self.scale, self.backend, self.heads = affinity, scale, backend, heads

    def forward(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        return grid_attention(
            q, k, v, self.downsample, self.cell, self.kappa, self.affinity, self.scale, self.backend, self.heads
        )

    def extra_repr(self) -> str:
        return f"downsample={self.downsample}, cell={self.cell}, kappa={self.kappa}, affinity={self.affinity}"


def _check_settings(affinity: str, scale: float | None, backend: str, **counts: int) -> None:
    check_counts(**counts)
    check_logits(affinity, scale)
    check_backend(backend)
