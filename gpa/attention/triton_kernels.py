"""Phase 2 in Triton. `triton_backend` chooses the tile sizes and launches these kernels.

Images are channels-last, so each is a matrix with one row for each pixel of the batch. Row numbers are 64-bit, and come
from the sizes and the routes alone: no value in q, k or v can move an access. Cells are numbered through the batch.

C and CV are the channels of q and v. A query cell has QT × QH × QW pixels, and a key block KT × KH × KW.
A tile has M queries and N keys. Products over channels go STEP channels at a time, and a program writes OUT
(or OUT_V) channels.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

# Otherwise Triton would compile again whenever one of these became 1 or a multiple of 16.
_kernel = triton.jit(do_not_specialize=["t", "h", "w", "tk", "hk", "wk", "kappa", "piece", "later"])
_LOWEST = constexpr(-3.0e38)


@triton.jit
def _pixels(
    box: tensor, place: tensor, t: tensor, h: tensor, w: tensor, T: constexpr, H: constexpr, W: constexpr
) -> tuple:
    """The rows at those places in those boxes of T × H × W pixels, and whether each is a real pixel."""
    columns, rows, frames = tl.cdiv(w, W), tl.cdiv(h, H), tl.cdiv(t, T)
    z = box // (columns * rows) % frames * T + place // (H * W)
    y = box // columns % rows * H + place // W % H
    x = box % columns * W + place % W
    sample = (box // (columns * rows * frames)).to(tl.int64)
    return ((sample * t + z) * h + y) * w + x, (place < T * H * W) & (z < t) & (y < h) & (x < w)


@triton.jit
def _own_queries(t: tensor, h: tensor, w: tensor, T: constexpr, H: constexpr, W: constexpr, M: constexpr) -> tuple:
    """This program's cell, and its tile of that cell's queries."""
    tiles = (T * H * W + M - 1) // M
    cell = tl.program_id(0) // tiles
    rows, real = _pixels(cell, tl.program_id(0) % tiles * M + tl.arange(0, M), t, h, w, T, H, W)
    return cell, rows, real


@triton.jit
def _listed(
    boxes: tensor, first: tensor, count: tensor, t: tensor, h: tensor, w: tensor,
    T: constexpr, H: constexpr, W: constexpr, TILE: constexpr,
) -> tuple:  # fmt: skip
    """A tile of pixels, from the `first`, of a list of `count` boxes. It may span many boxes, or part of one."""
    index = first + tl.arange(0, TILE)
    listed = index // (T * H * W) < count
    box = tl.load(boxes + index // (T * H * W), listed, 0)
    rows, real = _pixels(box, (index % (T * H * W)).to(tl.int32), t, h, w, T, H, W)
    return rows, real & listed


@triton.jit
def _taking_part(mask: tensor, keys: tensor, real: tensor, MASKED: constexpr) -> tensor:
    """A masked key is treated as padding: it is never read."""
    return real & (tl.load(mask + keys, real, 0) != 0) if MASKED else real


@triton.jit
def _load(x: tensor, rows: tensor, real: tensor, channels: tensor, C: constexpr) -> tensor:
    return tl.load(x + rows[:, None] * C + channels[None, :], real[:, None] & (channels < C)[None, :], 0.0)


@triton.jit
def _store(x: tensor, rows: tensor, real: tensor, channels: tensor, C: constexpr, tile: tensor) -> None:
    mask = real[:, None] & (channels < C)[None, :]
    tl.store(x + rows[:, None] * C + channels[None, :], tile.to(x.dtype.element_ty), mask)


@triton.jit
def _add_product(total: tensor, a: tensor, b: tensor) -> tensor:
    # The default would round float32 to TF32. 16-bit operands use the tensor cores either way.
    return tl.dot(a, b, total, input_precision="ieee")


@triton.jit
def _products(
    a: tensor, a_rows: tensor, a_real: tensor, b: tensor, b_rows: tensor, b_real: tensor, C: constexpr, STEP: constexpr
) -> tensor:
    """The float32 dot products of some rows of `a` with some rows of `b`."""
    total = tl.zeros((a_rows.shape[0], b_rows.shape[0]), tl.float32)
    for first in range(0, C, STEP):
        channels = first + tl.arange(0, STEP)
        left, right = _load(a, a_rows, a_real, channels, C), _load(b, b_rows, b_real, channels, C)
        total = _add_product(total, left, tl.trans(right))
    return total


@triton.jit
def _key_bias(bias: tensor, keys: tensor, real: tensor, EUCLIDEAN: constexpr) -> tensor:
    return tl.load(bias + keys, real, -float("inf")) if EUCLIDEAN else tl.where(real, 0.0, -float("inf"))


@triton.jit
def _softmax_step(logits: tensor, best: tensor, total: tensor) -> tuple:
    """Online softmax: the tile's weights, the factor for what came before, and the new maximum and sum.

    The maximum starts finite, so a tile of masked keys has weights of 0.
    """
    new_best = tl.maximum(best, tl.max(logits, 1))
    weights, shrink = tl.exp(logits - new_best[:, None]), tl.exp(best - new_best)
    return weights, shrink, new_best, total * shrink + tl.sum(weights, 1)


@triton.jit
def _divisor(total: tensor) -> tensor:
    """The sum of the weights, or 1 for a query without a key."""
    return tl.where(total == 0, 1.0, total)


@_kernel
def attend(
    q: tensor, k: tensor, v: tensor, bias: tensor, mask: tensor,
    routes: tensor, out: tensor,
    t: tensor, h: tensor, w: tensor, tk: tensor, hk: tensor, wk: tensor, kappa: tensor, scale: tensor,
    C: constexpr, CV: constexpr, EUCLIDEAN: constexpr, MASKED: constexpr,
    QT: constexpr, QH: constexpr, QW: constexpr, KT: constexpr, KH: constexpr, KW: constexpr,
    M: constexpr, N: constexpr, STEP: constexpr, OUT: constexpr,
) -> None:  # fmt: skip
    """The output, for one tile of a cell's queries and one chunk of channels."""
    cell, queries, q_real = _own_queries(t, h, w, QT, QH, QW, M)
    channels = tl.program_id(1) * OUT + tl.arange(0, OUT)
    best, total = tl.full((M,), _LOWEST, tl.float32), tl.zeros((M,), tl.float32)
    mixed = tl.zeros((M, OUT), tl.float32)
    for first in range(0, kappa * KT * KH * KW, N):
        keys, k_real = _listed(routes + cell.to(tl.int64) * kappa, first, kappa, tk, hk, wk, KT, KH, KW, N)
        k_real = _taking_part(mask, keys, k_real, MASKED)
        logits = _products(q, queries, q_real, k, keys, k_real, C, STEP) * scale
        logits += _key_bias(bias, keys, k_real, EUCLIDEAN)[None, :]
        weights, shrink, best, total = _softmax_step(logits, best, total)
        values = _load(v, keys, k_real, channels, CV)
        mixed = _add_product(mixed * shrink[:, None], weights.to(values.dtype), values)
    _store(out, queries, q_real, channels, CV, mixed / _divisor(total)[:, None])


@_kernel
def softmax_statistics(
    q: tensor, k: tensor, v: tensor, bias: tensor, mask: tensor,
    routes: tensor, d_out: tensor, log_sums: tensor, means: tensor,
    t: tensor, h: tensor, w: tensor, tk: tensor, hk: tensor, wk: tensor, kappa: tensor, scale: tensor,
    C: constexpr, CV: constexpr, EUCLIDEAN: constexpr, MASKED: constexpr,
    QT: constexpr, QH: constexpr, QW: constexpr, KT: constexpr, KH: constexpr, KW: constexpr,
    M: constexpr, N: constexpr, STEP: constexpr,
) -> None:  # fmt: skip
    """Each query's log-sum-exp, and the weighted mean of its weights' gradients: the forward pass keeps neither."""
    cell, queries, q_real = _own_queries(t, h, w, QT, QH, QW, M)
    best, total = tl.full((M,), _LOWEST, tl.float32), tl.zeros((M,), tl.float32)
    mean = tl.zeros((M,), tl.float32)
    for first in range(0, kappa * KT * KH * KW, N):
        keys, k_real = _listed(routes + cell.to(tl.int64) * kappa, first, kappa, tk, hk, wk, KT, KH, KW, N)
        k_real = _taking_part(mask, keys, k_real, MASKED)
        logits = _products(q, queries, q_real, k, keys, k_real, C, STEP) * scale
        logits += _key_bias(bias, keys, k_real, EUCLIDEAN)[None, :]
        weights, shrink, best, total = _softmax_step(logits, best, total)
        mean = mean * shrink + tl.sum(weights * _products(d_out, queries, q_real, v, keys, k_real, CV, STEP), 1)
    tl.store(log_sums + queries, tl.where(total == 0, float("inf"), best + tl.log(_divisor(total))), q_real)
    tl.store(means + queries, mean / _divisor(total), q_real)


@_kernel
def query_gradient(
    q: tensor, k: tensor, v: tensor, bias: tensor, mask: tensor,
    routes: tensor, d_out: tensor, log_sums: tensor, means: tensor,
    d_q: tensor, t: tensor, h: tensor, w: tensor, tk: tensor, hk: tensor, wk: tensor, kappa: tensor, scale: tensor,
    C: constexpr, CV: constexpr, EUCLIDEAN: constexpr, MASKED: constexpr,
    QT: constexpr, QH: constexpr, QW: constexpr, KT: constexpr, KH: constexpr, KW: constexpr,
    M: constexpr, N: constexpr, STEP: constexpr, OUT: constexpr,
) -> None:  # fmt: skip
    """dQ, for one tile of a cell's queries and one chunk of channels."""
    cell, queries, q_real = _own_queries(t, h, w, QT, QH, QW, M)
    channels = tl.program_id(1) * OUT + tl.arange(0, OUT)
    log_sum, mean = tl.load(log_sums + queries, q_real, float("inf")), tl.load(means + queries, q_real, 0.0)
    gradient, d_sum = tl.zeros((M, OUT), tl.float32), tl.zeros((M,), tl.float32)
    for first in range(0, kappa * KT * KH * KW, N):
        keys, k_real = _listed(routes + cell.to(tl.int64) * kappa, first, kappa, tk, hk, wk, KT, KH, KW, N)
        k_real = _taking_part(mask, keys, k_real, MASKED)
        logits = _products(q, queries, q_real, k, keys, k_real, C, STEP) * scale
        logits += _key_bias(bias, keys, k_real, EUCLIDEAN)[None, :]
        d_weights = _products(d_out, queries, q_real, v, keys, k_real, CV, STEP)
        d_logits = (tl.exp(logits - log_sum[:, None]) * (d_weights - mean[:, None])).to(k.dtype.element_ty)
        gradient = _add_product(gradient, d_logits, _load(k, keys, k_real, channels, C))
        if EUCLIDEAN:
            d_sum += tl.sum(d_logits.to(tl.float32), 1)
    if EUCLIDEAN:
        # The sum is zero but for rounding. With it the error grows with k − q, not with an offset that they share.
        gradient -= d_sum[:, None] * _load(q, queries, q_real, channels, C).to(tl.float32)
    _store(d_q, queries, q_real, channels, C, gradient * scale)


@_kernel
def key_gradients(
    q: tensor, k: tensor, v: tensor, bias: tensor, mask: tensor,
    d_out: tensor, log_sums: tensor, means: tensor,
    blocks: tensor, cells: tensor, starts: tensor, partial_k: tensor, partial_v: tensor, d_k: tensor, d_v: tensor,
    piece: tensor, later: tensor,
    t: tensor, h: tensor, w: tensor, tk: tensor, hk: tensor, wk: tensor, scale: tensor,
    C: constexpr, CV: constexpr, EUCLIDEAN: constexpr, MASKED: constexpr,
    QT: constexpr, QH: constexpr, QW: constexpr, KT: constexpr, KH: constexpr, KW: constexpr,
    M: constexpr, N: constexpr, STEP: constexpr, OUT: constexpr, OUT_V: constexpr,
) -> None:  # fmt: skip
    """dK and dV, for one tile of a block's keys and one chunk of channels.

    `blocks` and `cells` list the routes sorted by block, and `starts` says where each block's begin. The list is also
    cut at every multiple of `piece`, so that a block that every cell picks does not fall to a single program. A first
    launch, with `later`, sums from each cut to the next cut or block, into the float32 `partial_k` and `partial_v`. A
    second sums each block's routes before its first cut, and adds its partial sums in order.
    """
    tiles = (KT * KH * KW + N - 1) // N
    task = (tl.program_id(0) // tiles).to(tl.int64)
    if later:
        block = tl.load(blocks + task * piece)
        start = task * piece
        cut = task + 1
    else:
        block = task.to(tl.int32)
        start = tl.load(starts + block)
        cut = tl.cdiv(start, piece)
    end = tl.load(starts + block + 1)
    count = tl.minimum(end, cut * piece) - start

    places = tl.program_id(0) % tiles * N + tl.arange(0, N)
    keys, inside = _pixels(block, places, tk, hk, wk, KT, KH, KW)
    k_real = _taking_part(mask, keys, inside, MASKED)
    key_bias = _key_bias(bias, keys, k_real, EUCLIDEAN)
    channels = tl.program_id(1) * OUT + tl.arange(0, OUT)
    v_channels = tl.program_id(1) * OUT_V + tl.arange(0, OUT_V)
    d_keys, d_values = tl.zeros((N, OUT), tl.float32), tl.zeros((N, OUT_V), tl.float32)
    d_sum = tl.zeros((N,), tl.float32)
    for first in range(0, count * QT * QH * QW, M):
        queries, q_real = _listed(cells + start, first, count, t, h, w, QT, QH, QW, M)
        logits = _products(k, keys, k_real, q, queries, q_real, C, STEP) * scale + key_bias[:, None]
        weights = tl.exp(logits - tl.load(log_sums + queries, q_real, float("inf"))[None, :])
        incoming = _load(d_out, queries, q_real, v_channels, CV)
        d_values = _add_product(d_values, weights.to(incoming.dtype), incoming)
        d_weights = _products(v, keys, k_real, d_out, queries, q_real, CV, STEP)
        d_logits = (weights * (d_weights - tl.load(means + queries, q_real, 0.0)[None, :])).to(q.dtype.element_ty)
        d_keys = _add_product(d_keys, d_logits, _load(q, queries, q_real, channels, C))
        if EUCLIDEAN:
            d_sum += tl.sum(d_logits.to(tl.float32), 1)  # after rounding, as in the product that it must cancel
    if EUCLIDEAN:
        d_keys -= d_sum[:, None] * _load(k, keys, k_real, channels, C).to(tl.float32)

    if later:
        _store(partial_k, task * KT * KH * KW + places, k_real, channels, C, d_keys)
        _store(partial_v, task * KT * KH * KW + places, k_real, v_channels, CV, d_values)
    else:
        for part in range(cut, tl.cdiv(end, piece)):
            d_keys += _load(partial_k, part * KT * KH * KW + places.to(tl.int64), k_real, channels, C)
            d_values += _load(partial_v, part * KT * KH * KW + places.to(tl.int64), k_real, v_channels, CV)
        _store(d_k, keys, inside, channels, C, d_keys * scale)
        _store(d_v, keys, inside, v_channels, CV, d_values)
