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

// What a product does with a finished tile of sums (rows, vectors), at this row and column, before it is stored.
struct Unchanged {
    template <class Sums>
    INLINE void operator()(Sums&, Index, Index) const {}
};

// Calls visit(each_row, j) for each vector j of a tile's columns; each_row(f) calls f(sum, i) for its rows.
template <int ROWS, int VECTORS, class Visit>
INLINE void for_columns(Floats (&sums)[ROWS][VECTORS], Visit visit) {
    UNROLL for (int j = 0; j < VECTORS; j++) {
        visit([&](auto each) { UNROLL for (int i = 0; i < ROWS; i++) each(sums[i][j], i); }, j);
    }
}

template <int ROWS, int VECTORS, bool ADD, class Products, class Finish>
INLINE void multiply_tile(Index depth, Strided a, Rows b, Rows c, Prefetch* prefetch, const Finish& finish, Index top,
                          Index column) {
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
    // One vector needs a number of `a` for each product. At constant offsets, one instruction reads and uses it.
    if constexpr (VECTORS == 1 && std::is_same_v<Products, FloatProducts>) {
        constexpr int STEPS = 8;
        Index lines = prefetch ? depth / STEPS * 2 : 0;
        const char* ahead = lines ? prefetch->take(lines) : nullptr;
        auto fetch = [&]() __attribute__((always_inline)) {
            if (lines > 0)
                __builtin_prefetch(ahead, 0, 2), __builtin_prefetch(ahead + 64, 0, 2), ahead += 128, lines -= 2;
        };
        if (a.row_stride == 1) {
            for (; k + STEPS <= depth; k += STEPS, fetch()) {
                UNROLL for (int s = 0; s < STEPS; s++, left += a.column_stride, right += b.stride) {
                    const float* column = opaque(left);
                    UNROLL for (int i = 0; i < ROWS; i++) add_product(sums[i][0], column[i], load(right));
                }
            }
        } else if (a.column_stride == 1) {
            for (; k + STEPS <= depth; k += STEPS, left += STEPS, fetch()) {
                Floats row[STEPS];
                const float* numbers[ROWS];
                UNROLL for (int s = 0; s < STEPS; s++, right += b.stride) row[s] = load(right);
                UNROLL for (int i = 0; i < ROWS; i++) numbers[i] = opaque(left + i * a.row_stride);
                UNROLL for (int s = 0; s < STEPS; s++) {
                    UNROLL for (int i = 0; i < ROWS; i++) add_product(sums[i][0], numbers[i][s], row[s]);
                }
            }
        }
    }
    while (prefetch && k + 2 <= depth) {
        Index lines = (depth - k) / 2;
        const char* ahead = prefetch->take(lines);
        if (!lines) break;
        for (Index line = 0; line < lines; line++) __builtin_prefetch(ahead + line * 64, 0, 2), step(), step();
        k += 2 * lines;
    }
    for (; k < depth; k++) step();
    finish(sums, top, column);
    UNROLL for (int i = 0; i < ROWS; i++) {
        UNROLL for (int j = 0; j < VECTORS; j++) store(c[i] + j * LANES, sums[i][j]);
    }
}

// Tiles of ROWS rows from `top` on, then of fewer for what is left.
template <int ROWS, int VECTORS, bool ADD, class Products, class Finish>
__attribute__((flatten)) void multiply_columns(Index top, Index rows, Index column, Index depth, Strided a, Rows b,
                                               Rows c, Prefetch* prefetch, const Finish finish) {
    // Two tiles of four rows keep the multipliers busier than one of six and one of two.
    for (; rows - top >= ROWS && !(ROWS == 6 && rows - top == 8); top += ROWS) {
        const Strided left{a.data + top * a.row_stride, a.row_stride, a.column_stride};
        multiply_tile<ROWS, VECTORS, ADD, Products>(depth, left, b.from(0, column), c.from(top, column), prefetch,
                                                    finish, top, column);
    }
    if constexpr (ROWS > 1) {
        constexpr int FEWER = ROWS == 6 ? 4 : ROWS / 2;
        if (top < rows)
            multiply_columns<FEWER, VECTORS, ADD, Products>(top, rows, column, depth, a, b, c, prefetch, finish);
    }
}

// Tiles of VECTORS vectors from `column` on, then of fewer for what is left.
template <int VECTORS, bool ADD, class Products, class Finish>
void multiply_from(Index column, Index rows, Index columns, Index depth, Strided a, Rows b, Rows c, Prefetch* prefetch,
                   const Finish& finish) {
    constexpr int WIDTH = VECTORS * LANES, ROWS = 2 * VECTORS <= TILE_VECTORS ? 8 : TILE_ROWS;
    for (; column + WIDTH <= padded(columns); column += WIDTH)
        multiply_columns<ROWS, VECTORS, ADD, Products>(0, rows, column, depth, a, b, c, prefetch, finish);
    if constexpr (VECTORS > 1) {
        if (column < columns)
            multiply_from<VECTORS - 1, ADD, Products>(column, rows, columns, depth, a, b, c, prefetch, finish);
    }
}

// c = a·b, or c += a·b, for a (rows, depth) and b (depth, columns). Each entry is summed in the order of the depth.
template <bool ADD = false, class Products = FloatProducts, class Finish = Unchanged>
void multiply(Index rows, Index columns, Index depth, Strided a, Rows b, Rows c, Prefetch* prefetch = nullptr,
              const Finish& finish = {}) {
    constexpr Index DEEPEST = 256;  // rows of b that stay in the cache while every tile uses them
    if (depth <= 2 * DEEPEST)
        return multiply_from<TILE_VECTORS, ADD, Products>(0, rows, columns, depth, a, b, c, prefetch, finish);
    multiply<ADD, Products>(rows, columns, DEEPEST, a, b, c, prefetch);
    a.data += DEEPEST * a.column_stride;
    multiply<true, Products>(rows, columns, depth - DEEPEST, a, b.from(DEEPEST), c, prefetch, finish);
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

// to = factor · each row's squared norm, padded to whole vectors.
inline void squared_norms(Index rows, Index columns, Rows from, float factor, float* to) {
    for (Index row = 0; row < rows; row += LANES) {
        Floats sums[LANES] = {};
        for (Index c = 0; c < columns; c += LANES) {
            UNROLL for (int i = 0; i < LANES; i++) {
                const Floats x = load(from[std::min(row + i, rows - 1)] + c);
                sums[i] += x * x;
            }
        }
        store(to + row, sum_each(sums) * factor);
    }
}
