"""The two extremes: every query attends to every key, or to none."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from gpa import kernels
from gpa.attention.grid import attend
from gpa.attention.inputs import Affinity, check_layer, check_tensors, logit_scale, merge_heads, split_heads
from gpa.attention.tensors import full_precision, widen
from gpa.attention.tiles import Grid

_BIAS_UNIT = 64.0  # keeps ‖k‖²/2 inside float16's range
_BLOCK = 8
_NATIVE_NUMBERS = 2**23  # each thread of the native kernel keeps its queries' weights for all the keys


class FullAttention(nn.Module):
    """The paper's equation 1, in fused kernels that never hold the n × n matrix.

    With `native`, a CPU runs it as GPA's phase 2 over all keys, which beats `scaled_dot_product_attention` there.
    """

    def __init__(
        self, affinity: Affinity = "dot", scale: float | None = None, heads: int = 1, native: bool = True
    ) -> None:
        super().__init__()
        check_layer(affinity, scale, heads=heads)
        self.affinity, self.scale, self.heads, self.native = affinity, scale, heads, native

    def forward(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        q, k, v = split_heads(q, k, v, self.heads)
        has_native = self.native and kernels.AVAILABLE and q.is_cpu and q.dtype != torch.float64
        if has_native and q.ndim == 4 and math.prod(k.shape[2:]) * (k.shape[1] + v.shape[1]) <= _NATIVE_NUMBERS:
            grid = Grid(_BLOCK, 1, False, 1.0)
            routes = torch.arange(grid.blocks(k)).expand(len(q), grid.cells(q), -1)
            return merge_heads(attend(q, k, v, routes, _BLOCK, 1, self.affinity, self.scale), self.heads)
        scale = logit_scale(q, self.scale)
        queries, keys, values = (
            x.movedim(1, -1).reshape(x.shape[0], 1, math.prod(x.shape[2:]), x.shape[1]) for x in (q, k, v)
        )
        with full_precision(q):
            if self.affinity == "euclidean":
                keys, scale = _with_bias(keys), 2 * scale
            # Unequal widths would silently take the n² path, and GPU kernels want a multiple of 8.
            width = (max(keys.shape[3], values.shape[3]) + 7) // 8 * 8
            queries = F.pad(queries, (0, width - queries.shape[3]), value=_BIAS_UNIT).contiguous()
            keys, values = (F.pad(x, (0, width - x.shape[3])).contiguous() for x in (keys, values))
            out = F.scaled_dot_product_attention(queries, keys, values, scale=scale)[..., : v.shape[1]]
        return merge_heads(out.reshape(q.shape[0], *q.shape[2:], v.shape[1]).movedim(-1, 1), self.heads)


class NoAttention(nn.Module):
    """Copies nothing: the output is zero."""

    def forward(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        check_tensors(q, k, v)
        return v.new_zeros(*v.shape[:2], *q.shape[2:])


def _with_bias(keys: Tensor) -> Tensor:
    """The keys with channels that add −‖k‖²/2 to their dot product with queries that are padded with `_BIAS_UNIT`.

    The bias is split over three channels, each holding what the ones before rounded away. The kernels sum in float32,
    so it keeps float32's precision when the inputs have 16 bits. The last channel takes the whole gradient.
    """
    wide = widen(keys)
    if torch.compiler.is_compiling():  # a cast that made the keys may be dropped
        wide = wide + (_rounded(wide, keys.dtype) - wide).detach()
        keys = wide.to(keys.dtype)
    bias = (wide * wide).sum(3, keepdim=True) / (-2 * _BIAS_UNIT)
    high = _rounded(bias, keys.dtype)
    rest = bias - high
    middle = _rounded(rest, keys.dtype)
    return torch.cat([keys, torch.cat([high, middle, rest - middle], 3).to(keys.dtype)], 3)


def _rounded(x: Tensor, dtype: torch.dtype) -> Tensor:
    """`x` with the digits of `dtype`, without gradient. By masking bits: Inductor drops a cast down and back up."""
    if x.dtype == dtype:
        return x.detach()
    last_digit = int(torch.finfo(dtype).eps / torch.finfo(torch.float32).eps)
    return ((x.detach().view(torch.int32) + last_digit // 2) & -last_digit).view(torch.float32)
