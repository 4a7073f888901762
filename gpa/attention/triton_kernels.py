"""Both phases in Triton. `triton_backend` chooses the tile sizes and launches these kernels.

Images are channels-last, so each is a matrix with one row for each pixel of the batch. Row numbers are 64-bit, and come
from the sizes and the routes alone: no value in q, k or v can move an access. Cells are numbered through the batch.

C and CV are the channels of q and v. CELL and BLOCK are the three sides of a query cell and of a key block. A tile has
M queries and N keys, each given as a pair: their rows, and whether each is real. Triton's tensors have sides that are
powers of two, so channels are held as a tuple of chunks, each STEP wide, which CHUNKS and V_CHUNKS count off from 0.
An argument that does not apply is None.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

# Otherwise Triton would compile again whenever one of these became 1 or a multiple of 16.
_kernel = triton.jit(do_not_specialize=["t", "h", "w", "tk", "hk", "wk", "kappa", "piece", "later", "cells", "rows"])
_LOWEST, _INFINITY = constexpr(-3.0e38), constexpr(float("inf"))


@triton.jit
def _pixels(box: tensor, place: tensor, size: tl.tuple, SIDES: constexpr) -> tl.tuple:
    """The rows at those places in those boxes, and whether each is a real pixel."""
    t, h, w = size
    frames, rows, columns = tl.cdiv(t, SIDES[0]), tl.cdiv(h, SIDES[1]), tl.cdiv(w, SIDES[2])
    depth = place // (SIDES[1] * SIDES[2])
    z = box // (columns * rows) % frames * SIDES[0] + depth
    y = box // columns % rows * SIDES[1] + place // SIDES[2] % SIDES[1]
    x = box % columns * SIDES[2] + place % SIDES[2]
    sample = (box // (columns * rows * frames)).to(tl.int64)
    return ((sample * t + z) * h + y) * w + x, (depth < SIDES[0]) & (z < t) & (y < h) & (x < w)


@triton.jit
def _own_places(PIXELS: constexpr, TILE: constexpr) -> tl.tuple:
    """This program's task, which is a box of so many pixels, and its tile of the places in that box."""
    tiles = (PIXELS + TILE - 1) // TILE
    return tl.program_id(0) // tiles, tl.program_id(0) % tiles * TILE + tl.arange(0, TILE)


@triton.jit
def _own_channels(C: constexpr, STEP: constexpr, CHUNKS: tl.tuple) -> tl.tuple:
    """This program's chunks of channels. Several programs share a tensor that is wider than they are."""
    share = tl.program_id(1) % ((C - 1) // (len(CHUNKS) * STEP) + 1)
    return [(share * len(CHUNKS) + i) * STEP + tl.arange(0, STEP) for i in CHUNKS]


@triton.jit
def _load(x: tensor, pixels: tl.tuple, channels: tl.tuple, C: constexpr) -> tl.tuple:
    starts, real = x + pixels[0][:, None] * C, pixels[1][:, None]
    return [tl.load(starts + chunk[None, :], real & (chunk < C)[None, :], 0.0) for chunk in channels]


@triton.jit
def _store(x: tensor, pixels: tl.tuple, channels: tl.tuple, C: constexpr, chunks: tl.tuple) -> None:
    starts, real = x + pixels[0][:, None] * C, pixels[1][:, None]
    for i in tl.static_range(len(channels)):
        tl.store(starts + channels[i][None, :], chunks[i], real & (channels[i] < C)[None, :])


@triton.jit
def _add_product(total: tensor, a: tensor, b: tensor) -> tensor:
    """`total + a @ b`, without rounding float32 to TF32. 16-bit operands use the tensor cores."""
    if a.shape[0] < 16:  # a tensor core's result has 16 rows, but only 8 columns
        return tl.dot(b.T, a.T, total.T, input_precision="ieee").T
    else:
        return tl.dot(a, b, total, input_precision="ieee")


@triton.jit
def _products(
    a: tensor, a_pixels: tl.tuple, a_chunks: tl.tuple, b: tensor, b_pixels: tl.tuple, b_chunks: tl.tuple, C: constexpr
) -> tensor:
    """The float32 dot products of some rows of `a` with some rows of `b`, from their chunks if those are all."""
    total = tl.zeros((a_chunks[0].shape[0], b_chunks[0].shape[0]), tl.float32)
    if len(a_chunks) * a_chunks[0].shape[1] >= C:
        for i in tl.static_range(len(a_chunks)):
            total = _add_product(total, a_chunks[i], b_chunks[i].T)
    else:
        for first in range(0, C, a_chunks[0].shape[1]):
            channels = (first + tl.arange(0, a_chunks[0].shape[1]),)
            total = _add_product(total, _load(a, a_pixels, channels, C)[0], _load(b, b_pixels, channels, C)[0].T)
    return total


@triton.jit
def _taking_part(pixels: tl.tuple, norms: tensor, mask: tensor, scale: tensor) -> tl.tuple:
    """The keys at those pixels, and their logits' bias. A masked key is treated as padding: it is never read."""
    rows, real = pixels
    if mask is not None:
        real &= tl.load(mask + rows, real, 0) != 0
    bias = tl.where(real, 0.0, -_INFINITY)
    if norms is not None:
        norm = tl.load(norms + rows, real, 0.0)
        bias -= 0.5 * scale * (norm * norm)
    return (rows, real), bias


@triton.jit
def _relevant_keys(routes: tensor, index: tensor, kappa: tensor, size: tl.tuple, BLOCK: constexpr) -> tl.tuple:
    """The pixels with those indices among the keys under one cell's routes."""
    KEYS: constexpr = BLOCK[0] * BLOCK[1] * BLOCK[2]
    listed = index < kappa * KEYS
    rows, real = _pixels(tl.load(routes + index // KEYS, listed, 0), index % KEYS, size, BLOCK)
    return rows, real & listed


@_kernel
def route(
    products: tensor, bias: tensor, steering: tensor, routes: tensor,
    cells: tensor, rows: tensor, blocks: tensor, kappa: tensor, scale: tensor, N: constexpr,
) -> None:  # fmt: skip
    """One cell's routes, in one pass over its `rows` of products. `torch_backend.cell_scores` has the plain steps."""
    cell, keys = tl.program_id(0).to(tl.int64), tl.arange(0, N)
    key_bias = tl.load(bias + cell // cells * blocks + keys, keys < blocks, -_INFINITY)
    usable = tl.abs(key_bias) < _INFINITY
    scores = tl.full((N,), _LOWEST, tl.float32)
    for row in range(cell * rows, (cell + 1) * rows):
        if tl.load(steering + row):
            logits = tl.load(products + row * blocks + keys, keys < blocks, 0.0) * scale + key_bias
            logits = tl.where(usable, logits, _LOWEST)
            logits -= tl.max(logits)
            affinity = logits - tl.log(tl.sum(tl.exp(logits)))
            scores = tl.maximum(scores, affinity) + tl.log(1 + tl.exp(-tl.abs(scores - affinity)))
    scores = tl.where(usable, scores, key_bias)
    scores = tl.where(scores > _LOWEST, scores, _LOWEST)  # NaN too: only a key that is taken ranks lower
    for rank in range(kappa):
        best = tl.argmax(scores, 0, tie_break_left=True)
        tl.store(routes + cell * kappa + rank, best)
        scores = tl.where(keys == best, -_INFINITY, scores)


@_kernel
def attend(
    q: tensor, k: tensor, v: tensor, norms: tensor, mask: tensor, routes: tensor, kappa: tensor, scale: tensor,
    t: tensor, h: tensor, w: tensor, tk: tensor, hk: tensor, wk: tensor, CELL: constexpr, BLOCK: constexpr,
    C: constexpr, CV: constexpr, STEP: constexpr, CHUNKS: tl.tuple, V_CHUNKS: tl.tuple, M: constexpr, N: constexpr,
    out: tensor, log_sums: tensor,
) -> None:  # fmt: skip
    """The output and the logits' log-sum-exp, for one tile of a cell's queries, by an online softmax."""
    cell, places = _own_places(CELL[0] * CELL[1] * CELL[2], M)
    queries = _pixels(cell, places, (t, h, w), CELL)
    channels, v_channels = _own_channels(C, STEP, CHUNKS), _own_channels(CV, STEP, V_CHUNKS)
    q_chunks = _load(q, queries, channels, C)
    best = tl.full((M,), _LOWEST, tl.float32)  # finite, so that a tile of masked keys has weights of 0
    total = tl.zeros((M,), tl.float32)
    mixed = [tl.zeros((M, STEP), tl.float32) for _ in v_channels]
    for first in range(0, kappa * BLOCK[0] * BLOCK[1] * BLOCK[2], N):
        pixels = _relevant_keys(routes + cell.to(tl.int64) * kappa, first + tl.arange(0, N), kappa, (tk, hk, wk), BLOCK)
        keys, bias = _taking_part(pixels, norms, mask, scale)
        logits = _products(q, queries, q_chunks, k, keys, _load(k, keys, channels, C), C) * scale + bias[None, :]
        new_best = tl.maximum(best, tl.max(logits, 1))
        weights, shrink = tl.exp(logits - new_best[:, None]), tl.exp(best - new_best)
        best, total = new_best, total * shrink + tl.sum(weights, 1)
        weights, v_chunks = weights.to(v.dtype.element_ty), _load(v, keys, v_channels, CV)
        mixed = [_add_product(mixed[i] * shrink[:, None], weights, v_chunks[i]) for i in V_CHUNKS]
    total = tl.where(total == 0, 1.0, total)  # a query without a key
    _store(out, queries, v_channels, CV, [chunk / total[:, None] for chunk in mixed])
    tl.store(log_sums + queries[0], best + tl.log(total), queries[1])


@_kernel
def query_gradient(
    q: tensor, k: tensor, v: tensor, norms: tensor, mask: tensor, routes: tensor, kappa: tensor, scale: tensor,
    t: tensor, h: tensor, w: tensor, tk: tensor, hk: tensor, wk: tensor, CELL: constexpr, BLOCK: constexpr,
    C: constexpr, CV: constexpr, STEP: constexpr, CHUNKS: tl.tuple, V_CHUNKS: tl.tuple, M: constexpr, N: constexpr,
    d_out: tensor, log_sums: tensor, means: tensor, all_weights: tensor, all_d_logits: tensor, out: tensor, d_q: tensor,
) -> None:  # fmt: skip
    """dQ, for one tile of a cell's queries.

    For `key_gradients` it also writes `means`, the weighted mean of each query's weights' gradients, and if they are
    given, `all_weights` and `all_d_logits`, which have a row for each query and a column for each of its keys.
    """
    cell, places = _own_places(CELL[0] * CELL[1] * CELL[2], M)
    queries = _pixels(cell, places, (t, h, w), CELL)
    channels, v_channels = _own_channels(C, STEP, CHUNKS), _own_channels(CV, STEP, V_CHUNKS)
    terms = tl.zeros((M, STEP), tl.float32)
    for first in range(0, CV, STEP):
        step = (first + tl.arange(0, STEP),)
        terms += _load(out, queries, step, CV)[0].to(tl.float32) * _load(d_out, queries, step, CV)[0]
    mean, log_sum = tl.sum(terms, 1), tl.load(log_sums + queries[0], queries[1], _INFINITY)
    tl.store(means + queries[0], mean, queries[1])

    q_chunks, incoming = _load(q, queries, channels, C), _load(d_out, queries, v_channels, CV)
    gradient, d_sum = [tl.zeros((M, STEP), tl.float32) for _ in channels], tl.zeros((M,), tl.float32)
    relevant = kappa * BLOCK[0] * BLOCK[1] * BLOCK[2]
    for first in range(0, relevant, N):
        index = first + tl.arange(0, N)
        pixels = _relevant_keys(routes + cell.to(tl.int64) * kappa, index, kappa, (tk, hk, wk), BLOCK)
        keys, bias = _taking_part(pixels, norms, mask, scale)
        d_weights = _products(d_out, queries, incoming, v, keys, _load(v, keys, v_channels, CV), CV)
        k_chunks = _load(k, keys, channels, C)
        logits = _products(q, queries, q_chunks, k, keys, k_chunks, C) * scale + bias[None, :]
        weights = tl.exp(logits - log_sum[:, None])
        d_logits = (weights * (d_weights - mean[:, None])).to(k.dtype.element_ty)
        gradient = [_add_product(gradient[i], d_logits, k_chunks[i]) for i in CHUNKS]
        d_sum += tl.sum(d_logits.to(tl.float32), 1)
        if all_weights is not None:
            _store(all_weights, queries, (index,), relevant, (weights,))
            _store(all_d_logits, queries, (index,), relevant, (d_logits,))
    if norms is not None:
        # The sum is zero but for rounding. With it the error grows with k − q, not with an offset that they share.
        gradient = [gradient[i] - d_sum[:, None] * q_chunks[i] for i in CHUNKS]
    _store(d_q, queries, channels, C, [chunk * scale for chunk in gradient])


@_kernel
def key_gradients(
    q: tensor, k: tensor, v: tensor, norms: tensor, mask: tensor, routes: tensor, kappa: tensor, scale: tensor,
    t: tensor, h: tensor, w: tensor, tk: tensor, hk: tensor, wk: tensor, CELL: constexpr, BLOCK: constexpr,
    C: constexpr, CV: constexpr, STEP: constexpr, CHUNKS: tl.tuple, V_CHUNKS: tl.tuple, M: constexpr, N: constexpr,
    d_out: tensor, log_sums: tensor, means: tensor, all_weights: tensor, all_d_logits: tensor, d_k: tensor, d_v: tensor,
    partial_k: tensor, partial_v: tensor, order: tensor, starts: tensor, piece: tensor, later: tensor,
) -> None:  # fmt: skip
    """dK and dV, for one tile of a block's keys.

    `order` lists the indices of the routes by their block, and `starts` says where each block's begin. The list is also
    cut at every multiple of `piece`, so that a block that every cell picks does not fall to a single program. A first
    launch, with `later`, sums from each cut to the next cut or block, into the float32 `partial_k` and `partial_v`. A
    second sums each block's routes before its first cut, and adds its partial sums in order.
    """
    QUERIES: constexpr = CELL[0] * CELL[1] * CELL[2]
    KEYS: constexpr = BLOCK[0] * BLOCK[1] * BLOCK[2]
    task, places = _own_places(KEYS, N)
    if later:
        start = task.to(tl.int64) * piece
        block = tl.load(routes + tl.load(order + start))
        cut = task.to(tl.int64) + 1
    else:
        block = task
        start = tl.load(starts + block)
        cut = tl.cdiv(start, piece)
    end = tl.load(starts + block + 1)
    count = (tl.minimum(end, cut * piece) - start) * QUERIES

    pixels = _pixels(block, places, (tk, hk, wk), BLOCK)
    keys, bias = _taking_part(pixels, norms, mask, scale)
    channels, v_channels = _own_channels(C, STEP, CHUNKS), _own_channels(CV, STEP, V_CHUNKS)
    k_chunks, v_chunks = _load(k, keys, channels, C), _load(v, keys, v_channels, CV)
    d_keys, d_sum = [tl.zeros((N, STEP), tl.float32) for _ in channels], tl.zeros((N,), tl.float32)
    d_values = [tl.zeros((N, STEP), tl.float32) for _ in v_channels]
    for first in range(0, count, M):
        index = first + tl.arange(0, M)
        entry = tl.load(order + start + index // QUERIES, index < count, 0).to(tl.int32)
        rows, real = _pixels(entry // kappa, (index % QUERIES).to(tl.int32), (t, h, w), CELL)
        queries = rows, real & (index < count)
        q_chunks, incoming = _load(q, queries, channels, C), _load(d_out, queries, v_channels, CV)
        if all_weights is None:
            logits = _products(k, keys, k_chunks, q, queries, q_chunks, C) * scale + bias[:, None]
            weights = tl.exp(logits - tl.load(log_sums + rows, queries[1], _INFINITY)[None, :])
            d_weights = _products(v, keys, v_chunks, d_out, queries, incoming, CV)
            d_logits = (weights * (d_weights - tl.load(means + rows, queries[1], 0.0)[None, :])).to(q.dtype.element_ty)
        else:
            offsets = (rows * kappa + entry % kappa)[None, :] * KEYS + places[:, None]
            weights = tl.load(all_weights + offsets, keys[1][:, None] & queries[1][None, :], 0.0)
            d_logits = tl.load(all_d_logits + offsets, keys[1][:, None] & queries[1][None, :], 0.0)
        d_values = [_add_product(d_values[i], weights.to(v.dtype.element_ty), incoming[i]) for i in V_CHUNKS]
        d_keys = [_add_product(d_keys[i], d_logits, q_chunks[i]) for i in CHUNKS]
        d_sum += tl.sum(d_logits.to(tl.float32), 1)  # after rounding, as in the product that it must cancel
    if norms is not None:
        d_keys = [d_keys[i] - d_sum[:, None] * k_chunks[i] for i in CHUNKS]

    if later:
        _store(partial_k, (task.to(tl.int64) * KEYS + places, keys[1]), channels, C, d_keys)
        _store(partial_v, (task.to(tl.int64) * KEYS + places, keys[1]), v_channels, CV, d_values)
    else:
        for part in range(cut, tl.cdiv(end, piece)):
            sums = part * KEYS + places.to(tl.int64), keys[1]
            d_keys = [d_keys[i] + _load(partial_k, sums, (channels[i],), C)[0] for i in CHUNKS]
            d_values = [d_values[i] + _load(partial_v, sums, (v_channels[i],), CV)[0] for i in V_CHUNKS]
        _store(d_k, pixels, channels, C, [chunk * scale for chunk in d_keys])
        _store(d_v, pixels, v_channels, CV, d_values)
