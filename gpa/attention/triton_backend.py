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
from gpa.attention.tensors import Mask, channels_last, empty_images, full_precision
from gpa.attention.tiles import Grid, as_video

# The inverted routes are cut into enough pieces to fill a GPU, unless the partial sums would pass 32 MB, or a piece
# would hold too few queries to be worth a program.
_PIECES, _PARTIAL_NUMBERS, _PIECE_QUERIES = 512, 1 << 23, 256
_WIDEST = 352  # the most channels that one program holds
_ROUTED_BLOCKS = 1 << 14  # the most downsampled keys whose scores fit a program's registers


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


def route(q: Tensor, k: Tensor, kappa: int, grid: Grid, key_mask: Mask = None, query_mask: Mask = None) -> Tensor:
    """Torch makes the products, at which it is already good, and one kernel does all the rest."""
    if (blocks := grid.blocks(k)) > _ROUTED_BLOCKS:
        return torch_backend.route(q, k, kappa, grid, key_mask, query_mask)
    n, routes = _tile(blocks, _ROUTED_BLOCKS), []
    settings = {"blocks": blocks, "kappa": kappa, "scale": grid.product_scale, "N": n, "num_warps": max(4, n // 1024)}
    for cells, steering, keys, bias in torch_backend.routing_inputs(q, k, grid, key_mask, query_mask):
        batch, count, rows, _ = cells.shape
        with full_precision(q):
            inputs = cells.flatten(1, 2) @ keys.mT, bias.contiguous(), steering.contiguous()
        routes.append(q.new_empty(batch, count, kappa, dtype=torch.int64))
        _launch("route", (batch * count,), *inputs, routes=routes[-1], cells=count, rows=rows, **settings)
    return torch.cat(routes, 1)


def forward(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, grid: Grid, key_mask: Mask, log_sums: Tensor) -> Tensor:
    out, inputs = empty_images(q, v.shape[1]), _inputs(q, k, v, routes, grid, key_mask)
    _launch_for_queries("attend", inputs, grid, v.shape[1], out=out, log_sums=log_sums)
    return out


def backward(
    q: Tensor, k: Tensor, v: Tensor, routes: Tensor, d_out: Tensor, grid: Grid, key_mask: Mask, *kept: Tensor
) -> tuple[Tensor, ...]:
    d_out, out, log_sums = map(_prepared, (d_out, *kept))
    inputs = _inputs(q, k, v, routes, grid, key_mask)
    inputs.update(d_out=d_out, log_sums=log_sums, means=torch.empty_like(log_sums))
    queries, keys, widths = math.prod(inputs["CELL"]), math.prod(inputs["BLOCK"]), (q.shape[1], v.shape[1])
    for name in ("all_weights", "all_d_logits"):  # passed on, not made twice, if each is no larger than q
        inputs[name] = empty_images(q, routes.shape[2] * keys) if routes.shape[2] * keys <= q.shape[1] else None
    d_q, d_k, d_v = empty_images(q), empty_images(k), empty_images(v)
    _launch_for_queries("query_gradient", inputs, grid, q.shape[1], out=out, d_q=d_q)

    blocks = len(k) * grid.blocks(k)
    ordered, order = inputs["routes"].flatten().sort(stable=True)  # stable, so that sums run in one order
    starts = torch.searchsorted(ordered, torch.arange(blocks + 1, device=k.device, dtype=ordered.dtype))
    most_pieces = max(1, min(_PIECES, _PARTIAL_NUMBERS // (keys * sum(widths))))
    piece = max(math.ceil(len(order) / most_pieces), math.ceil(_PIECE_QUERIES / queries))
    pieces = math.ceil(len(order) / piece)
    partial_k, partial_v = (k.new_empty(pieces, keys, width, dtype=torch.float32) for width in widths)
    inputs.update(d_k=d_k, d_v=d_v, partial_k=partial_k, partial_v=partial_v, order=order, starts=starts, piece=piece)
    m, n = _tile(queries, _rows(q, v, 24)), _tile(keys, _rows(q, v, 24), least=8 if _tensor_cores(q) else 4)
    for later, tasks in ((1, pieces), (0, blocks)):
        programs = tasks * math.ceil(keys / n), math.ceil(max(widths) / _WIDEST)
        _launch("key_gradients", programs, **inputs, later=later, M=m, N=n, num_warps=_warps(q, m * n, n * sum(widths)))
    return d_q, d_k, d_v


def _prepared(x: Tensor) -> Tensor:
    """Channels-last, and aligned: otherwise Triton would compile a second, slower kernel."""
    return channels_last(x).clone() if x.data_ptr() % 16 else channels_last(x)


def _inputs(q: Tensor, k: Tensor, v: Tensor, routes: Tensor, grid: Grid, key_mask: Mask) -> dict[str, Any]:
    """The arguments that every kernel of phase 2 takes."""
    # On a GPU the norm widens as it reads, without a float32 copy of k.
    norms = torch.linalg.vector_norm(k, dim=1, dtype=torch.float32).contiguous() if grid.euclidean else None
    firsts = torch.arange(0, len(k) * grid.blocks(k), grid.blocks(k), device=k.device)
    routes = (routes + firsts.view(-1, 1, 1)).int().contiguous()  # a GPU sorts and divides int32 faster
    inputs: dict[str, Any] = {"q": _prepared(q), "k": _prepared(k), "v": _prepared(v), "norms": norms, "mask": key_mask}
    inputs.update(routes=routes, kappa=routes.shape[2], scale=float(grid.product_scale))
    inputs.update(zip(("t", "h", "w", "tk", "hk", "wk"), as_video(q.shape[2:]) + as_video(k.shape[2:]), strict=True))
    inputs.update(CELL=as_video(grid.cell_sides(q)), BLOCK=as_video(grid.block_sides(k)), C=q.shape[1], CV=v.shape[1])
    step = inputs["STEP"] = _tile(min(q.shape[1], v.shape[1]), 32)
    for name, width in (("CHUNKS", q.shape[1]), ("V_CHUNKS", v.shape[1])):
        inputs[name] = tuple(map(_kernels().constexpr, range(math.ceil(width / math.ceil(width / _WIDEST) / step))))
    return inputs


def _launch_for_queries(name: str, inputs: dict[str, Any], grid: Grid, width: int, **results: Tensor) -> None:
    """Run a kernel that writes `width` channels for each query."""
    q, v, queries = inputs["q"], inputs["v"], math.prod(inputs["CELL"])
    m, n = _tile(queries, _rows(q, v, 48)), _tile(inputs["kappa"] * math.prod(inputs["BLOCK"]), _rows(q, v, 24))
    programs = len(q) * grid.cells(q) * math.ceil(queries / m), math.ceil(width / _WIDEST)
    _launch(name, programs, **inputs, **results, M=m, N=n, num_warps=_warps(q, m * n, m * width))


def _rows(q: Tensor, v: Tensor, kilobytes: int) -> int:
    """The most rows of a tile, a power of two, for which its q and v fit in so much shared memory."""
    fitting = kilobytes * 1024 // (2 * max(q.shape[1], v.shape[1]) * (2 if _tensor_cores(q) else 4))
    return 64 if fitting >= 64 else 32 if fitting >= 32 else 16


def _tensor_cores(x: Tensor) -> bool:
    """Whether products use tensor cores. Without them operands are float32."""
    return x.element_size() == 2 and (not x.is_cuda or torch.cuda.get_device_capability(x.device) >= (8, 0))


def _tile(size: int, most: int, least: int = 16) -> int:
    """A power of two that covers `size` if it may. The side over which `tl.dot` sums needs at least 16."""
    return max(least, min(most, 1 << (size - 1).bit_length()))


def _warps(x: Tensor, logits: int, sums: int) -> int:
    """Four warps would repeat each other's work on a tensor core's smallest tiles, but two hold fewer running sums."""
    return 2 if _tensor_cores(x) and logits <= 256 and sums <= 5120 else 4


def _launch(name: str, programs: tuple[int, ...], *inputs: Tensor, **arguments: Any) -> None:
    with torch.cuda.device_of(arguments["routes"]):  # Triton launches on the current device, wherever the tensors are
        getattr(_kernels(), name)[programs](*inputs, **arguments, num_stages=1)


@cache
def _kernels() -> Any:
    """The module of kernels, or why there is none."""
    try:
        return importlib.import_module("gpa.attention.triton_kernels")
    except Exception as error:  # a broken installation raises more than ImportError
        return f"Triton does not load ({error}). Install the version of the triton package that your torch names"
