"""Memory layouts and precisions of image tensors (B, C, H, W)."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def to_rows(x: Tensor) -> Tensor:
    """Images (B, C, H, W) as rows (B, H·W, C); free for a channels-last tensor."""
    return x.flatten(2).transpose(1, 2)


def from_rows(rows: Tensor, like: Tensor) -> Tensor:
    """Rows (B, H·W, C) as images (B, C, H, W), with the size and dtype of `like`."""
    return rows.unflatten(1, like.shape[2:]).permute(0, 3, 1, 2).to(like.dtype)


def channels_last(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=torch.channels_last)


def empty_images(like: Tensor, channels: int | None = None, dtype: torch.dtype | None = None) -> Tensor:
    """An uninitialised channels-last tensor with the batch, height and width of `like`."""
    shape = like.shape[0], like.shape[1] if channels is None else channels, *like.shape[2:]
    return torch.empty(shape, dtype=dtype or like.dtype, device=like.device, memory_format=torch.channels_last)


def widen(x: Tensor) -> Tensor:
    """The tensor in at least float32: logits and their Euclidean bias cancel badly in 16 bits."""
    return x.to(torch.promote_types(x.dtype, torch.float32))


def without_autocast(x: Tensor) -> AbstractContextManager:
    return torch.autocast(x.device.type, enabled=False) if is_autocasting(x) else nullcontext()


def is_autocasting(x: Tensor) -> bool:
    return x.device.type != "meta" and torch.is_autocast_enabled(x.device.type)
