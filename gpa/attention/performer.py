"""Performer's FAVOR+ (Choromanski et al., arXiv 2009.14794)."""

import math

import torch
from torch import Tensor, nn

from gpa.attention.inputs import check_layer, merge_heads, split_heads
from gpa.attention.tensors import from_rows, to_rows, widen, without_autocast


class PerformerAttention(nn.Module):
    """Estimates exp(qᵀk) with `rank` positive orthogonal random features, exp(ωᵀx − ‖x‖²/2).

    `channels` is C. The features are a buffer: they are saved with the model and change only in `redraw`.
    """

    projection: Tensor

    def __init__(self, channels: int, rank: int, heads: int = 1) -> None:
        super().__init__()
        check_layer(channels=channels, rank=rank, heads=heads)
        self.channels, self.heads = channels, heads
        self.register_buffer("projection", torch.empty(rank, math.ceil(channels / heads)))
        self.redraw()

    def redraw(self, generator: torch.Generator | None = None) -> None:
        """New features: orthogonal blocks of uniform directions, with the lengths of Gaussian vectors."""
        rank, width = self.projection.shape
        bases, triangles = torch.linalg.qr(torch.randn(math.ceil(rank / width), width, width, generator=generator))
        # QR's sign convention would bias the directions.
        directions = (bases * triangles.diagonal(dim1=1, dim2=2).sign()[:, None]).mT.flatten(0, 1)[:rank]
        self.projection.copy_(directions * torch.randn(rank, width, generator=generator).norm(dim=1, keepdim=True))

    def forward(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        q, k, v = split_heads(q, k, v, self.heads)
        if q.shape[1] * self.heads != self.channels:
            raise ValueError(f"This layer was made for {self.channels} channels; q has {q.shape[1] * self.heads}.")
        with without_autocast(q):
            queries, keys = (to_rows(widen(x)) * q.shape[1] ** -0.25 for x in (q, k))
            omega = self.projection.to(keys.dtype).T
            log_keys = keys @ omega - keys.square().sum(2, keepdim=True) / 2
            # φ(q)ᵀΣφ(k)v / φ(q)ᵀΣφ(k), written as two softmaxes: it cannot overflow, and needs no ε that would bias it.
            summaries = log_keys.softmax(1).mT @ to_rows(widen(v))
            out = (queries @ omega + log_keys.logsumexp(1, keepdim=True)).softmax(2) @ summaries
        return merge_heads(from_rows(out, q), self.heads)
