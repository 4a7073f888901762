"""Phase 2 in Triton. `triton_backend` chooses the tile sizes and launches these kernels.

Images are channels-last, so each is a matrix with one row for each pixel of the batch. Row numbers are 64-bit, and come
from the sizes and the routes alone: no value in q, k or v can move an access. Cells are numbered through the batch.

C and CV are the channels of q and v. SIDE and D are the sides of a query cell and of a key block, in pixels. A tile has
M queries and N keys. Products over channels go STEP channels at a time, and a program writes OUT (or OUT_V) channels.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

# Otherwise Triton would compile again whenever one of these became 1 or a multiple of 16.
_kernel = triton.jit(do_not_specialize=["h", "w", "hk", "wk", "kappa", "piece", "later"])


@triton.jit
def _pixels(square: tensor, place: tensor, h: tensor, w: tensor, SIDE: constexpr) -> tuple:
    """The rows at those places in those squares of the batch, and whether each is a real pixel."""
    columns = tl.cdiv(w, SIDE)
    squares = tl.cdiv(h, SIDE) * columns
    y = square % squares // columns * SIDE + place // SIDE
    x = square % columns * SIDE + place % SIDE
    return ((square // squares).to(tl.int64) * h + y) * w + x, (place < SIDE * SIDE) & (y < h) & (x < w)


@triton.jit
def _own_queries(h: tensor, w: tensor, SIDE: constexpr, M: constexpr) -> tuple:
    """This program's cell, and its tile of that cell's queries."""
    tiles = (SIDE * SIDE + M - 1) // M
    cell = tl.program_id(0) // tiles
    rows, real = _pixels(cell, tl.program_id(0) % tiles * M + tl.arange(0, M), h, w, SIDE)
    return cell, rows, real


@triton.jit
def _listed(
    squares: tensor, first: tensor, count: tensor, h: tensor, w: tensor, SIDE: constexpr, T: constexpr
) -> tuple:
    """A tile of T pixels, from the `first`, of a list of `count` squares. It may span many squares, or part of one."""
    index = first + tl.arange(0, T)
    listed = index // (SIDE * SIDE) < count
    square = tl.load(squares + index // (SIDE * SIDE), listed, 0)
    rows, real = _pixels(square, (index % (SIDE * SIDE)).to(tl.int32), h, w, SIDE)
    return rows, real & listed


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

    A block's first pixel is always real, so the maximum is finite from the first tile on.
    """
    new_best = tl.maximum(best, tl.max(logits, 1))
    weights, shrink = tl.exp(logits - new_best[:, None]), tl.exp(best - new_best)
    return weights, shrink, new_best, total * shrink + tl.sum(weights, 1)


@_kernel
def attend(
    q: tensor, k: tensor, v: tensor, bias: tensor, routes: tensor, out: tensor,
    h: tensor, w: tensor, hk: tensor, wk: tensor, kappa: tensor, scale: tensor,
    C: constexpr, CV: constexpr, SIDE: constexpr, D: constexpr, EUCLIDEAN: constexpr,
    M: constexpr, N: constexpr, STEP: constexpr, OUT: constexpr,
) -> None:  # fmt: skip
    """The output, for one tile of a cell's queries and one chunk of channels."""
    cell, queries, q_real = _own_queries(h, w, SIDE, M)
    channels = tl.program_id(1) * OUT + tl.arange(0, OUT)
    best, total = tl.full((M,), -float("inf"), tl.float32), tl.zeros((M,), tl.float32)
    mixed = tl.zeros((M, OUT), tl.float32)
    for first in range(0, kappa * D * D, N):
        keys, k_real = _listed(routes + cell.to(tl.int64) * kappa, first, kappa, hk, wk, D, N)
        logits = _products(q, queries, q_real, k, keys, k_real, C, STEP) * scale
        logits += _key_bias(bias, keys, k_real, EUCLIDEAN)[None, :]
        weights, shrink, best, total = _softmax_step(logits, best, total)
        values = _load(v, keys, k_real, channels, CV)
        mixed = _add_product(mixed * shrink[:, None], weights.to(values.dtype), values)
    _store(out, queries, q_real, channels, CV, mixed / total[:, None])


@_kernel
def softmax_statistics(
    q: tensor, k: tensor, v: tensor, bias: tensor, routes: tensor, d_out: tensor, log_sums: tensor, means: tensor,
    h: tensor, w: tensor, hk: tensor, wk: tensor, kappa: tensor, scale: tensor,
    C: constexpr, CV: constexpr, SIDE: constexpr, D: constexpr, EUCLIDEAN: constexpr,
    M: constexpr, N: constexpr, STEP: constexpr,
) -> None:  # fmt: skip
    """Each query's log-sum-exp, and the weighted mean of its weights' gradients: the forward pass keeps neither."""
    cell, queries, q_real = _own_queries(h, w, SIDE, M)
    best, total = tl.full((M,), -float("inf"), tl.float32), tl.zeros((M,), tl.float32)
    mean = tl.zeros((M,), tl.float32)
    for first in range(0, kappa * D * D, N):
        keys, k_real = _listed(routes + cell.to(tl.int64) * kappa, first, kappa, hk, wk, D, N)
        logits = _products(q, queries, q_real, k, keys, k_real, C, STEP) * scale
        logits += _key_bias(bias, keys, k_real, EUCLIDEAN)[None, :]
        weights, shrink, best, total = _softmax_step(logits, best, total)
        mean = mean * shrink + tl.sum(weights * _products(d_out, queries, q_real, v, keys, k_real, CV, STEP), 1)
    tl.store(log_sums + queries, best + tl.log(total), q_real)
    tl.store(means + queries, mean / total, q_real)


@_kernel
def query_gradient(
    q: tensor, k: tensor, v: tensor, bias: tensor, routes: tensor, d_out: tensor, log_sums: tensor, means: tensor,
    d_q: tensor, h: tensor, w: tensor, hk: tensor, wk: tensor, kappa: tensor, scale: tensor,
    C: constexpr, CV: constexpr, SIDE: constexpr, D: constexpr, EUCLIDEAN: constexpr,
    M: constexpr, N: constexpr, STEP: constexpr, OUT: constexpr,
) -> None:  # fmt: skip
    """dQ, for one tile of a cell's queries and one chunk of channels."""
    cell, queries, q_real = _own_queries(h, w, SIDE, M)
    channels = tl.program_id(1) * OUT + tl.arange(0, OUT)
    log_sum, mean = tl.load(log_sums + queries, q_real, float("inf")), tl.load(means + queries, q_real, 0.0)
    gradient, d_sum = tl.zeros((M, OUT), tl.float32), tl.zeros((M,), tl.float32)
    for first in range(0, kappa * D * D, N):
        keys, k_real = _listed(routes + cell.to(tl.int64) * kappa, first, kappa, hk, wk, D, N)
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
    q: tensor, k: tensor, v: tensor, bias: tensor, d_out: tensor, log_sums: tensor, means: tensor,
    blocks: tensor, cells: tensor, starts: tensor, partial_k: tensor, partial_v: tensor, d_k: tensor, d_v: tensor,
    piece: tensor, later: tensor, h: tensor, w: tensor, hk: tensor, wk: tensor, scale: tensor,
    C: constexpr, CV: constexpr, SIDE: constexpr, D: constexpr, EUCLIDEAN: constexpr,
    M: constexpr, N: constexpr, STEP: constexpr, OUT: constexpr, OUT_V: constexpr,
) -> None:  # fmt: skip
    """dK and dV, for one tile of a block's keys and one chunk of channels.

    `blocks` and `cells` list the routes sorted by block, and `starts` says where each block's begin. The list is also
    cut at every multiple of `piece`, so that a block that every cell picks does not fall to a single program. A first
    launch, with `later`, sums from each cut to the next cut or block, into the float32 `partial_k` and `partial_v`. A
    second sums each block's routes before its first cut, and adds its partial sums in order.
    """
    tiles = (D * D + N - 1) // N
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
    keys, k_real = _pixels(block, places, hk, wk, D)
    key_bias = _key_bias(bias, keys, k_real, EUCLIDEAN)
    channels = tl.program_id(1) * OUT + tl.arange(0, OUT)
    v_channels = tl.program_id(1) * OUT_V + tl.arange(0, OUT_V)
    d_keys, d_values = tl.zeros((N, OUT), tl.float32), tl.zeros((N, OUT_V), tl.float32)
    d_sum = tl.zeros((N,), tl.float32)
    for first in range(0, count * SIDE * SIDE, M):
        queries, q_real = _listed(cells + start, first, count, h, w, SIDE, M)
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
        _store(partial_k, task * D * D + places, k_real, channels, C, d_keys)
        _store(partial_v, task * D * D + places, k_real, v_channels, CV, d_values)
    else:
        for part in range(cut, tl.cdiv(end, piece)):
            d_keys += _load(partial_k, part * D * D + places.to(tl.int64), k_real, channels, C)
            d_values += _load(partial_v, part * D * D + places.to(tl.int64), k_real, v_channels, CV)
        _store(d_k, keys, k_real, channels, C, d_keys * scale)
        _store(d_v, keys, k_real, v_channels, CV, d_values)
