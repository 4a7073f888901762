"""Nyströmformer (Xiong et al., arXiv 2102.03902)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa.attention.inputs import check_layer, merge_heads, split_heads
from gpa.attention.tensors import from_rows, to_rows, widen, without_autocast


class NystromAttention(nn.Module):
    """softmax(Q K̃ᵀ) · softmax(Q̃ K̃ᵀ)⁺ · softmax(Q̃ Kᵀ) · V, with about `rank` landmarks Q̃ and K̃.

    `iterations` approximate the pseudo-inverse, as in that paper; None computes it exactly. Its convolutional skip
    connection on V is left out: it needs values that lie under their queries, and ours come from another image.
    """

    def __init__(self, rank: int, iterations: int | None = 6, heads: int = 1) -> None:
        super().__init__()
        check_layer(rank=rank, heads=heads, iterations=1 if iterations is None else iterations)
        self.rank, self.iterations, self.heads = rank, iterations, heads

    def forward(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        q, k, v = split_heads(q, k, v, self.heads)

        def weights(queries: Tensor, keys: Tensor) -> Tensor:
            return (to_rows(widen(queries)) @ to_rows(widen(keys)).mT * q.shape[1] ** -0.5).softmax(2)

        with without_autocast(q):
            q_marks, k_marks = _landmarks(widen(q), self.rank), _landmarks(widen(k), self.rank)
            core = weights(q_marks, k_marks)
            inverse = torch.linalg.pinv(core) if self.iterations is None else _pseudo_inverse(core, self.iterations)
            out = weights(q, k_marks) @ (inverse @ (weights(q_marks, k) @ to_rows(widen(v))))
        return merge_heads(from_rows(out, q), self.heads)


def _landmarks(x: Tensor, rank: int) -> Tensor:
    """Segment means in two dimensions: the grid of about `rank` cells that is nearest to the image's shape."""
    if x.ndim != 4:
        raise ValueError(f"NystromAttention takes images (B, C, H, W), not {tuple(x.shape)}.")
    height, width = x.shape[2:]
    rows = min(max(round(math.sqrt(rank * height / width)), 1), height, rank)
    return F.adaptive_avg_pool2d(x, (rows, min(max(round(rank / rows), 1), width)))


def _pseudo_inverse(a: Tensor, iterations: int) -> Tensor:
    """The third-order iteration of Razavi et al., from Aᵀ / (‖A‖₁‖A‖∞). Rows sum to one, so ‖A‖∞ is 1."""
    z = a.mT / a.sum(1).amax(1)[:, None, None]
    eye = torch.eye(a.shape[1], dtype=a.dtype, device=a.device)
    for _ in range(iterations):
        az = a @ z
        z = z @ (13 * eye - az @ (15 * eye - az @ (7 * eye - az))) / 4
    return z
