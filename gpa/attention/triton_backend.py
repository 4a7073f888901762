"""The Triton back end, for GPUs: chooses tile sizes and launches `triton_kernels`. Nothing here waits for the device.

Triton is imported on first use, so this module loads without it.
"""

import importlib
import math
from functools import cache
from typing import Any

import torch
from torch import Tensor

from gpa.attention import torch_backend
from gpa.attention.tensors import channels_last, empty_images
from gpa.attention.tiles import Grid, as_video

# The inverted routes are cut into enough pieces to fill a GPU, unless the partial sums would pass 32 MB, or a piece
# would hold too few queries to be worth a program.
_PIECES, _PARTIAL_NUMBERS, _PIECE_QUERIES = 512, 1 << 23, 256

route = torch_backend.route  # large matrix products, at which torch is already good


def unavailable(q: Tensor) -> str | None:
    """Why this back end cannot run on `q`, or None."""
    if q.dtype == torch.float64:
        return "it computes in float32, and the tensors are float64"
    if isinstance(kernels := _kernels(), str):
        return kernels
    if not (q.is_cuda or (q.is_cpu and interpreted())):
        return f"it runs on CUDA, or on the CPU if Python starts with TRITON_INTERPRET=1; the tensors are on {q.device}"
    if q.dtype == torch.bfloat16 and interpreted():
        return "Triton's interpreter gives wrong results in bfloat16"
    return None


def interpreted() -> bool:
    """Whether TRITON_INTERPRET was set when the kernels were loaded."""
    kernels = _kernels()
    return not isinstance(kernels, str) and not isinstance(kernels.attend, kernels.triton.JITFunction)


def forward(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, grid: Grid, key_mask: Tensor | None = None) -> Tensor:
    q, k, v = _prepared(q, k, v)
    out, settings = empty_images(q, v.shape[1]), _settings(q, k, v, grid, key_mask)
    inputs = q, k, v, *_bias_and_mask(k, grid, key_mask), _batch_routes(routes, k, grid)
    programs, tiles = _cell_tiles(q, routes, grid, v.shape[1])
    _launch("attend", programs, *inputs, out, **settings, **tiles)
    return out


def backward(
    q: Tensor, k: Tensor, v: Tensor, routes: Tensor, d_out: Tensor, grid: Grid, key_mask: Tensor | None = None
) -> tuple[Tensor, ...]:
    q, k, v, d_out = _prepared(q, k, v, d_out)
    d_q, d_k, d_v = empty_images(q), empty_images(k), empty_images(v)
    inputs, routes = (q, k, v, *_bias_and_mask(k, grid, key_mask)), _batch_routes(routes, k, grid)
    per_query = d_out, empty_images(q, 1, torch.float32), empty_images(q, 1, torch.float32)
    settings = _settings(q, k, v, grid, key_mask)

    programs, tiles = _cell_tiles(q, routes, grid, q.shape[1])
    without_output = {name: size for name, size in tiles.items() if name != "OUT"}
    _launch("softmax_statistics", programs[:1], *inputs, routes, *per_query, **settings, **without_output)
    _launch("query_gradient", programs, *inputs, routes, *per_query, d_q, **settings, **tiles)

    blocks, size = len(k) * grid.blocks(k), math.prod(grid.block_sides(k))
    piece = _piece(routes.numel(), size * (k.shape[1] + v.shape[1]), math.prod(grid.cell_sides(q)))
    pieces = math.ceil(routes.numel() / piece)
    partial = [x.new_empty(pieces, size, x.shape[1], dtype=torch.float32) for x in (k, v)]
    arguments = *inputs, *per_query, *_inverted(routes, blocks), *partial, d_k, d_v, piece
    (per_block, chunks), tiles = _block_tiles(k, v, grid)
    for later, tasks in ((1, pieces), (0, blocks)):
        _launch("key_gradients", (tasks * per_block, chunks), *arguments, later, **settings, **tiles)
    return d_q, d_k, d_v


def _prepared(*tensors: Tensor) -> list[Tensor]:
    """Channels-last, and aligned: otherwise Triton would compile a second, slower kernel."""
    return [x.clone() if x.data_ptr() % 16 else x for x in map(channels_last, tensors)]


def _bias_and_mask(k: Tensor, grid: Grid, key_mask: Tensor | None) -> tuple[Tensor, Tensor]:
    """The keys' −scale·‖k‖² in float32 and their mask in bytes. One that the kernels do not read is a stand-in."""
    mask = k.new_empty(1, dtype=torch.uint8) if key_mask is None else key_mask.view(torch.uint8)
    if not grid.euclidean:
        return k.new_empty(1, dtype=torch.float32), mask
    # On a GPU this widens as it reads, without a float32 copy of k.
    return torch.linalg.vector_norm(k, dim=1, dtype=torch.float32).square_().mul_(-grid.scale).contiguous(), mask


def _batch_routes(routes: Tensor, k: Tensor, grid: Grid) -> Tensor:
    """The routes with the blocks numbered through the batch, in int32, which a GPU sorts and divides faster."""
    return (routes + grid.blocks(k) * torch.arange(len(k), device=k.device)[:, None, None]).int().contiguous()


def _inverted(routes: Tensor, blocks: int) -> tuple[Tensor, Tensor, Tensor]:
    """Every route's block and cell, sorted by block, and where each block starts in that list, then its end."""
    ordered, places = routes.flatten().sort(stable=True)  # stable, so that sums run in one order
    starts = torch.searchsorted(ordered, torch.arange(blocks + 1, device=routes.device, dtype=routes.dtype))
    return ordered, (places // routes.shape[2]).int(), starts


def _piece(routes: int, numbers_per_block: int, cell_queries: int) -> int:
    """The most routes that one program of `key_gradients` takes."""
    pieces = max(1, min(_PIECES, _PARTIAL_NUMBERS // numbers_per_block))
    return max(math.ceil(routes / pieces), math.ceil(_PIECE_QUERIES / cell_queries))


def _settings(q: Tensor, k: Tensor, v: Tensor, grid: Grid, key_mask: Tensor | None) -> dict[str, Any]:
    """The keyword arguments that every kernel takes."""
    return {
        **dict(zip(("t", "h", "w", "tk", "hk", "wk"), as_video(q.shape[2:]) + as_video(k.shape[2:]), strict=True)),
        "scale": float(grid.product_scale),
        "C": q.shape[1],
        "CV": v.shape[1],
        **dict(zip(("QT", "QH", "QW"), as_video(grid.cell_sides(q)), strict=True)),
        **dict(zip(("KT", "KH", "KW"), as_video(grid.block_sides(k)), strict=True)),
        "MASKED": key_mask is not None,
        "EUCLIDEAN": grid.euclidean,
        "STEP": _tile(min(q.shape[1], v.shape[1]), 32 if _tensor_cores(q) else 16),
        "num_stages": 2,
    }


def _cell_tiles(q: Tensor, routes: Tensor, grid: Grid, channels: int) -> tuple[tuple[int, int], dict[str, int]]:
    """The programs, and the further arguments, of a kernel that writes `channels` for each query."""
    queries, kappa = math.prod(grid.cell_sides(q)), routes.shape[2]
    # Each chunk of the result makes the logits again, so chunks are as wide as the registers allow.
    m, out = _tile(queries, 64), _tile(channels, 256)
    n = _tile(kappa * math.prod(grid.block_sides(q)), (64 if out <= 128 else 32) if _tensor_cores(q) else 16)
    programs = len(q) * grid.cells(q) * math.ceil(queries / m), math.ceil(channels / out)
    return programs, {"kappa": kappa, "M": m, "N": n, "OUT": out, "num_warps": _warps(q, m * out)}


def _block_tiles(k: Tensor, v: Tensor, grid: Grid) -> tuple[tuple[int, int], dict[str, int]]:
    """The programs for each key block, and the further arguments, of `key_gradients`."""
    keys, out, out_v = math.prod(grid.block_sides(k)), _tile(k.shape[1], 256), _tile(v.shape[1], 256)
    sums = 1 << 14 if _tensor_cores(k) else 1 << 13
    m, n = 32 if _tensor_cores(k) else 16, _tile(keys, min(64, sums // (2 * max(out, out_v))))
    programs = math.ceil(keys / n), max(math.ceil(k.shape[1] / out), math.ceil(v.shape[1] / out_v))
    return programs, {"M": m, "N": n, "OUT": out, "OUT_V": out_v, "num_warps": _warps(k, n * (out + out_v))}


def _tensor_cores(x: Tensor) -> bool:
    """Whether products use tensor cores. Without them operands take far more registers, so tiles are smaller."""
    return x.element_size() == 2 and _capability(x) >= (8, 0)


def _capability(x: Tensor) -> tuple[int, int]:
    return torch.cuda.get_device_capability(x.device) if x.is_cuda else (8, 0)


def _tile(size: int, most: int) -> int:
    """A power of two that covers `size` if it may. `tl.dot` needs at least 16."""
    return max(16, min(most, 1 << (size - 1).bit_length()))


def _warps(x: Tensor, sums: int) -> int:
    """Enough that a program's running sums stay in registers."""
    return 4 if sums <= (1 << 13 if _tensor_cores(x) else 1 << 12) else 8


def _launch(name: str, programs: tuple[int, ...], *arguments: Any, **settings: Any) -> None:
    with torch.cuda.device_of(arguments[0]):  # Triton launches on the current device, wherever the tensors are
        getattr(_kernels(), name)[programs](*arguments, **settings)


@cache
def _kernels() -> Any:
    """The module of kernels, or why there is none."""
    try:
        return importlib.import_module("gpa.attention.triton_kernels")
    except Exception as error:  # a broken installation raises more than ImportError
        return f"Triton does not load ({error}). Install the version of the triton package that your torch names"
