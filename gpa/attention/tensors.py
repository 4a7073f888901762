"""Memory layouts and precisions of sequences (B, C, N), images (B, C, H, W) and videos (B, C, T, H, W)."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

Mask = Tensor | None  # bool (B, *size), in which True takes part; None means all


def to_rows(x: Tensor) -> Tensor:
    """Images (B, C, H, W) as rows (B, H·W, C); free for a channels-last tensor."""
    return x.flatten(2).transpose(1, 2)


def from_rows(rows: Tensor, like: Tensor) -> Tensor:
    """Rows (B, H·W, C) as images (B, C, H, W), with the size and dtype of `like`."""
    return rows.unflatten(1, like.shape[2:]).movedim(-1, 1).to(like.dtype)


def channels_last(x: Tensor) -> Tensor:
    if x.ndim == 4 and not torch._C._are_functorch_transforms_active():  # vmap knows no memory formats
        return x.contiguous(memory_format=torch.channels_last)
    return x.movedim(1, -1).contiguous().movedim(-1, 1)


def masked(x: Tensor, mask: Mask) -> Tensor:
    """`x` with zeros where the mask (B, *size) is False, whatever it held there. The copy is channels-last."""
    return x if mask is None else channels_last(x.where(mask[:, None], 0))


def empty_images(like: Tensor, channels: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
    """An uninitialised channels-last tensor with the batch and the size of `like`."""
    shape = like.shape[0], like.shape[1] if channels is None else channels, *like.shape[2:]
    return torch.empty_permuted(shape, (0, *range(2, like.ndim), 1), dtype=dtype or like.dtype, device=like.device)


def widen(x: Tensor) -> Tensor:
    """The tensor in at least float32: logits and their Euclidean bias cancel badly in 16 bits."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def without_autocast(x: Tensor) -> AbstractContextManager:
    return torch.autocast(x.device.type, enabled=False) if is_autocasting(x) else nullcontext()


@contextmanager
def without_tf32(convolutions: bool = True) -> Iterator[None]:
    """Keep float32 products, and `convolutions`, from being rounded to TF32, whoever has switched that on."""
    backends: Any = torch.backends
    # Torch has two sets of switches. The older sets both, and cannot be read once they disagree.
    owners = backends.cuda.matmul, backends.mkldnn.matmul, backends.cudnn.conv, backends.cudnn.rnn
    newer = [(x, x.fp32_precision) for x in owners]
    products, cudnn = "highest", True
    with suppress(RuntimeError):
        products = torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        cudnn = backends.cudnn.allow_tf32
    torch.set_float32_matmul_precision("highest")
    if convolutions:
        backends.cudnn.allow_tf32 = False
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(products)
        backends.cudnn.allow_tf32 = cudnn
        for owner, precision in newer:
            owner.fp32_precision = precision


@contextmanager
def full_precision(x: Tensor) -> Iterator[None]:
    """Compute products in the dtypes of the tensors: without autocast on the device of `x`, and without TF32."""
    with without_autocast(x), nullcontext() if torch.compiler.is_compiling() else without_tf32(convolutions=False):
        yield


def is_autocasting(x: Tensor) -> bool:
    return x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
