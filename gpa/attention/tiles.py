"""The paper's spatial partitioning and composition (Definitions 3 and 4), into squares in scan-line order."""

import torch
import torch.nn.functional as F
from torch import Tensor


def count_tiles(height: int, width: int, side: int) -> tuple[int, int]:
    """Rows and columns of squares; the last of each may be partial."""
    return (height + side - 1) // side, (width + side - 1) // side


def partition(x: Tensor, side: int) -> Tensor:
    """Images (B, C, H, W) as squares (B, tiles, side², C), padded with zeros."""
    batch, channels, height, width = x.shape
    rows, columns = count_tiles(height, width, side)
    x = x.permute(0, 2, 3, 1)
    if height % side or width % side:
        x = F.pad(x, (0, 0, 0, columns * side - width, 0, rows * side - height))
    x = x.reshape(batch, rows, side, columns, side, channels).transpose(2, 3)
    return x.reshape(batch, rows * columns, side * side, channels)


def compose(tiles: Tensor, side: int, height: int, width: int) -> Tensor:
    """The inverse of `partition`. The result is channels-last."""
    batch, channels = tiles.shape[0], tiles.shape[3]
    rows, columns = count_tiles(height, width, side)
    x = tiles.reshape(batch, rows, columns, side, side, channels).transpose(2, 3)
    x = x.reshape(batch, rows * side, columns * side, channels)
    return x[:, :height, :width].contiguous().permute(0, 3, 1, 2)


def padding_bias(like: Tensor, side: int) -> Tensor:
    """A float32 bias (tiles, side²): 0 for the real pixels of `like`, and −∞ for those that `partition` adds."""
    real = torch.ones(1, 1, *like.shape[2:], device=like.device, dtype=torch.float32)
    return partition(real, side)[0, :, :, 0].log()


def tiles_per_block(numbers_per_tile: int, device: torch.device) -> int:
    """How many tiles to work on at once: sized for the cache on a CPU, large and few on a GPU."""
    budget = 1 << 20 if device.type == "cpu" else 1 << 26
    return max(1, budget // max(1, numbers_per_tile))
