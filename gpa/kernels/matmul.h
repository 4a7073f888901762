// The one matrix product that does all of the kernel's arithmetic, in register tiles.
#pragma once
#include <algorithm>

#include "simd.h"

// A matrix with any strides. Its entries are broadcast one at a time, so a transpose is free.
struct Strided {
    const float* data;
    Index row_stride, column_stride;
};

// A matrix whose rows are contiguous and padded to whole vectors.
struct Rows {
    float* data;
    Index stride;
    float* operator[](Index row) const { return data + row * stride; }
    Rows from(Index row, Index column = 0) const { return {data + row * stride + column, stride}; }
    Strided plain() const { return {data, stride, 1}; }
    Strided transposed() const { return {data, 1, stride}; }
};

// Memory that will be needed next. The products ask for it a line at a time, so it arrives while they compute.
struct Prefetch {
    struct Span {
        const char *begin, *end;
    };
    static constexpr int CAPACITY = 512;
    Span spans[CAPACITY];
    int count = 0, next = 0;

    void clear() { count = next = 0; }
    void add(const void* begin, Index bytes) {
        if (count < CAPACITY) spans[count++] = {(const char*)begin, (const char*)begin + bytes};
    }
    // The start of up to `lines` cache lines that have not been asked for yet.
    INLINE const char* take(Index& lines) {
        if (next == count) return lines = 0, nullptr;
        Span& span = spans[next];
        const char* begin = span.begin;
        if (span.end - begin <= lines * 64)
            lines = ceil_div(span.end - begin, 64), next++;
        else
            span.begin += lines * 64;
        return begin;
    }
};

template <int ROWS, int VECTORS, bool ADD, class Products>
INLINE void multiply_tile(Index depth, Strided a, Rows b, Rows c, Prefetch* prefetch) {
    Floats sums[ROWS][VECTORS];
    UNROLL for (int i = 0; i < ROWS; i++) {
        UNROLL for (int j = 0; j < VECTORS; j++) sums[i][j] = ADD ? load(c[i] + j * LANES) : Floats{};
    }
    const float *left = a.data, *right = b.data;
    auto step = [&]() __attribute__((always_inline)) {
        Floats row[VECTORS];
        UNROLL for (int j = 0; j < VECTORS; j++) row[j] = load(right + j * LANES);
        UNROLL for (int i = 0; i < ROWS; i++) {
            Floats x = splat(left[i * a.row_stride]);
            UNROLL for (int j = 0; j < VECTORS; j++) Products::add(sums[i][j], x, row[j]);
        }
        left += a.column_stride, right += b.stride;
    };
    Index k = 0;
    while (prefetch && k + 2 <= depth) {
        Index lines = (depth - k) / 2;
        const char* ahead = prefetch->take(lines);
        if (!lines) break;
        for (Index line = 0; line < lines; line++) __builtin_prefetch(ahead + line * 64, 0, 2), step(), step();
        k += 2 * lines;
    }
    for (; k < depth; k++) step();
    UNROLL for (int i = 0; i < ROWS; i++) {
        UNROLL for (int j = 0; j < VECTORS; j++) store(c[i] + j * LANES, sums[i][j]);
    }
}

// Tiles of ROWS rows, then of fewer for what is left.
template <int ROWS, int VECTORS, bool ADD, class Products>
void multiply_columns(Index rows, Index depth, Strided a, Rows b, Rows c, Prefetch* prefetch) {
    // Two tiles of four rows keep the multipliers busier than one of six and one of two.
    for (; rows >= ROWS && !(ROWS == 6 && rows == 8); rows -= ROWS, a.data += ROWS * a.row_stride, c = c.from(ROWS)) {
        multiply_tile<ROWS, VECTORS, ADD, Products>(depth, a, b, c, prefetch);
    }
    if constexpr (ROWS > 1) {
        if (rows) multiply_columns<ROWS == 6 ? 4 : ROWS / 2, VECTORS, ADD, Products>(rows, depth, a, b, c, prefetch);
    }
}

// c = a·b, or c += a·b, for a (rows, depth) and b (depth, columns). Each entry is summed in the order of the depth.
template <bool ADD = false, class Products = FloatProducts, int VECTORS = TILE_VECTORS>
void multiply(Index rows, Index columns, Index depth, Strided a, Rows b, Rows c, Prefetch* prefetch = nullptr) {
    constexpr Index DEEPEST = 256;  // rows of b that stay in the cache while every tile uses them
    if (depth > 2 * DEEPEST) {
        multiply<ADD, Products>(rows, columns, DEEPEST, a, b, c, prefetch);
        for (Index k = DEEPEST; k < depth; k += DEEPEST) {
            a.data += DEEPEST * a.column_stride;
            multiply<true, Products>(rows, columns, std::min(DEEPEST, depth - k), a, b.from(k), c, prefetch);
        }
        return;
    }
    constexpr int WIDTH = VECTORS * LANES, ROWS = 2 * VECTORS <= TILE_VECTORS ? 8 : TILE_ROWS;
    Index column = 0;
    for (; column + WIDTH <= padded(columns); column += WIDTH) {
        multiply_columns<ROWS, VECTORS, ADD, Products>(rows, depth, a, b.from(0, column), c.from(0, column), prefetch);
    }
    if constexpr (VECTORS > 1) {
        if (column < columns) {
            multiply<ADD, Products, VECTORS - 1>(rows, columns - column, depth, a, b.from(0, column), c.from(0, column),
                                                 prefetch);
        }
    }
}

// Calls visit(vectors, first column) over the columns. Several vectors at once hide the latency of a running sum.
template <class Visit>
INLINE void for_column_groups(Index columns, Visit visit) {
    Index first = 0;
    for (; first + TILE_VECTORS * LANES <= padded(columns); first += TILE_VECTORS * LANES) {
        visit(std::integral_constant<int, TILE_VECTORS>{}, first);
    }
    for (; first < columns; first += LANES) visit(std::integral_constant<int, 1>{}, first);
}

// to (columns, rows) = the transpose of from (rows, columns). Both are padded, the lanes past `rows` with zeros.
inline void transpose(Index rows, Index columns, Rows from, Rows to) {
    for (Index row = 0; row < rows; row += LANES) {
        for (Index column = 0; column < columns; column += LANES) {
            Floats block[LANES];
            UNROLL for (int i = 0; i < LANES; i++) block[i] = row + i < rows ? load(from[row + i] + column) : Floats{};
            transpose(block);
            UNROLL for (int i = 0; i < LANES; i++) store(to[column + i] + row, block[i]);
        }
    }
}

inline float squared_norm(const float* row, Index columns) {
    Floats sum{};
    for (Index c = 0; c < columns; c += LANES) sum += load(row + c) * load(row + c);
    return sum_lanes(sum);
}
