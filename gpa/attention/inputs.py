"""What every layer does with q, k and v first: check them, and fold the heads into the batch."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor

from gpa.attention.tensors import is_autocasting
from gpa.attention.tiles import Sides

Affinity = Literal["dot", "euclidean"]
DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def check_layer(affinity: str = "dot", scale: float | None = None, **counts: object) -> None:
    if affinity not in get_args(Affinity):
        raise ValueError(f"affinity must be 'dot' or 'euclidean', not {affinity!r}.")
    if isinstance(scale, str) or (scale is not None and not -math.inf < scale < math.inf):
        raise ValueError(f"scale must be a finite number, or None for 1/√C, not {scale!r}.")
    for name, value in counts.items():
        if isinstance(value, bool) or not isinstance(value, int) or value < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, not {value!r}.")


def check_sides(axes: int | None = None, **sides: Sides) -> None:
    """Refuse a side that is neither one count nor one for each of the `axes`, which may be unknown yet."""
    for name, side in sides.items():
        for count in side if isinstance(side, (tuple, list)) else [side]:
            check_layer("dot", None, **{name: count})
        if not isinstance(side, int) and len(side) not in ((axes,) if axes else (1, 2, 3)):
            raise ValueError(
                f"{name} must be one number, or one for each of the {axes or '1 to 3'} axes; it is {side}."
            )


def check_mask(name: str, mask: Tensor | None, x: Tensor) -> None:
    """Refuse a mask that is not one bool for each position of the queries or keys `x`."""
    if mask is None:
        return
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        found = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise TypeError(f"{name} must be a bool tensor in which True takes part, not {found}.")
    shape = x.shape[0], *x.shape[2:]
    if mask.shape != shape or mask.device != x.device:
        raise ValueError(f"{name} must be {shape} on {x.device}; it is {tuple(mask.shape)} on {mask.device}.")


def check_tensors(q: Tensor, k: Tensor, v: Tensor, heads: int = 1, mixed: bool = True) -> None:
    """Refuse q, k and v that do not belong together. With `mixed`, their dtypes may differ under autocast."""
    for name, x in (("q", q), ("k", k), ("v", v)):
        if not isinstance(x, Tensor) or x.dtype not in DTYPES:
            found = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"{name} must be a float16, bfloat16, float32 or float64 tensor, not {found}.")
        if x.ndim not in (3, 4, 5) or x.ndim != q.ndim or 0 in x.shape[1:]:
            raise ValueError(
                "q, k and v must be all (B, C, N), all (B, C, H, W) or all (B, C, T, H, W), and not empty; "
                f"q is {tuple(q.shape)}{f' and {name} is {tuple(x.shape)}' if x is not q else ''}."
            )
        if x.shape[1] % heads:
            raise ValueError(f"heads={heads} does not divide the {x.shape[1]} channels of {name}.")
    if q.shape[:2] != k.shape[:2]:
        raise ValueError(f"q {tuple(q.shape)} and k {tuple(k.shape)} must have the same batch size and channels.")
    if k.shape[0] != v.shape[0] or k.shape[2:] != v.shape[2:]:
        raise ValueError(f"k {tuple(k.shape)} and v {tuple(v.shape)} must have the same batch size and positions.")
    if not q.device == k.device == v.device:
        raise ValueError(f"q, k and v must be on one device; they are on {q.device}, {k.device} and {v.device}.")
    if not q.dtype == k.dtype == v.dtype and not (mixed and is_autocasting(q)):
        raise TypeError(f"q, k and v must have one dtype; they have {q.dtype}, {k.dtype} and {v.dtype}.")


def split_heads(q: Tensor, k: Tensor, v: Tensor, heads: int) -> tuple[Tensor, Tensor, Tensor]:
    """Check the inputs and turn each (B, C, ...) into (B·heads, C/heads, ...), in the widest of their dtypes."""
    check_tensors(q, k, v, heads)
    dtype = torch.promote_types(torch.promote_types(q.dtype, k.dtype), v.dtype)
    q, k, v = (x.to(dtype) if heads == 1 else x.to(dtype).unflatten(1, (heads, -1)).flatten(0, 1) for x in (q, k, v))
    return q, k, v


def merge_heads(out: Tensor, heads: int) -> Tensor:
    return out if heads == 1 else out.unflatten(0, (out.shape[0] // heads, heads)).flatten(1, 2)


def logit_scale(q: Tensor, scale: float | None) -> float:
    return q.shape[1] ** -0.5 if scale is None else float(scale)
