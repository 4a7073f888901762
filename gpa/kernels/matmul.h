// The one matrix product that does all of the kernel's arithmetic, in register tiles.
#pragma once
#include <algorithm>

#include "simd.h"

// A matrix whose columns are contiguous. A product broadcasts its left operand's entries, so this costs it nothing.
struct Transposed {
    const float* data;
    Index column_stride;
    const float* operator[](Index row) const { return data + row; }
    Transposed from(Index row, Index column = 0) const { return {data + row + column * column_stride, column_stride}; }
};

// A matrix given by the addresses of its rows, so that gathered rows need no copy. An operand's rows are whole vectors.
// Of a result's, nothing past `width` columns is touched.
template <class Number>
struct Listed {
    Number* const* rows;
    Index width, first_column;
    static constexpr Index column_stride = 1;
    Listed(Number* const* rows, Index width = 0, Index first = 0) : rows(rows), width(width), first_column(first) {}
    Number* operator[](Index row) const { return rows[row] + first_column; }
    Listed from(Index row, Index column = 0) const { return {rows + row, width - column, first_column + column}; }
};

// A matrix whose rows are contiguous and padded to whole vectors.
struct Rows {
    float* data;
    Index stride;
    static constexpr Index column_stride = 1, width = std::numeric_limits<Index>::max();
    float* operator[](Index row) const { return data + row * stride; }
    Rows from(Index row, Index column = 0) const { return {data + row * stride + column, stride}; }
    Transposed transposed() const { return {data, stride}; }
};

// Memory that will be needed next. The products ask for it a line at a time, so it arrives while they compute.
struct Prefetch {
    struct Span {
        const char *begin, *end;
    };
    static constexpr int CAPACITY = 512, PAGE = 4096;
    Span spans[CAPACITY];
    int count = 0, next = 0;

    void clear() { count = next = 0; }
    void add(const void* memory, Index bytes) {
        if (count == CAPACITY) return;
        const char *begin = (const char*)memory, *end = begin + bytes;
        spans[count++] = {begin, end};
        // A product would stall at each page whose address is not yet translated. Here those waits overlap.
        for (const char* page = begin; page < end; page += PAGE) __builtin_prefetch(page, 0, 2);
        __builtin_prefetch(end - 1, 0, 2);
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

template <int ROWS, int VECTORS, bool ADD, class Products, class A, class B, class C, class Finish>
INLINE void multiply_tile(Index depth, A a, B b, C c, Prefetch* prefetch, const Finish& finish, Index top,
                          Index column) {
    Floats sums[ROWS][VECTORS];
    UNROLL for (int i = 0; i < ROWS; i++) {
        UNROLL for (int j = 0; j < VECTORS; j++) {
            sums[i][j] = Floats{};
            if (ADD) __builtin_prefetch(c[i] + j * LANES, 1);  // it is added last, so it has the whole depth to arrive
        }
    }
    Index k = 0;
    auto step = [&]() __attribute__((always_inline)) {
        Floats row[VECTORS];
        UNROLL for (int j = 0; j < VECTORS; j++) row[j] = load(b[k] + j * LANES);
        UNROLL for (int i = 0; i < ROWS; i++) {
            Floats x = splat(a[i][k * a.column_stride]);
            UNROLL for (int j = 0; j < VECTORS; j++) Products::add(sums[i][j], x, row[j]);
        }
        k++;
    };
    while (prefetch && k + 2 <= depth) {
        Index lines = (depth - k) / 2;
        const char* ahead = prefetch->take(lines);
        if (!lines) break;
        for (Index line = 0; line < lines; line++) __builtin_prefetch(ahead + line * 64, 0, 2), step(), step();
    }
    while (k < depth) step();
    auto lanes = [&](int j) { return j + 1 < VECTORS ? LANES : c.width - j * LANES; };
    UNROLL for (int i = 0; ADD && i < ROWS; i++) {
        UNROLL for (int j = 0; j < VECTORS; j++) sums[i][j] += load(c[i] + j * LANES, lanes(j));
    }
    finish(sums, top, column);
    UNROLL for (int i = 0; i < ROWS; i++) {
        UNROLL for (int j = 0; j < VECTORS; j++) store(c[i] + j * LANES, sums[i][j], lanes(j));
    }
}

// Tiles of ROWS rows from `top` on, then of fewer for what is left.
template <int ROWS, int VECTORS, bool ADD, class Products, class A, class B, class C, class Finish>
__attribute__((flatten)) void multiply_columns(Index top, Index rows, Index column, Index depth, A a, B b, C c,
                                               Prefetch* prefetch, const Finish finish) {
    // Two tiles of four rows keep the multipliers busier than one of six and one of two.
    for (; rows - top >= ROWS && !(ROWS == 6 && rows - top == 8); top += ROWS) {
        multiply_tile<ROWS, VECTORS, ADD, Products>(depth, a.from(top), b.from(0, column), c.from(top, column),
                                                    prefetch, finish, top, column);
    }
    if constexpr (ROWS > 1) {
        constexpr int FEWER = ROWS == 6 ? 4 : ROWS / 2;
        if (top < rows)
            multiply_columns<FEWER, VECTORS, ADD, Products>(top, rows, column, depth, a, b, c, prefetch, finish);
    }
}

// Tiles of VECTORS vectors from `column` on, then of fewer for what is left.
template <int VECTORS, bool ADD, class Products, class A, class B, class C, class Finish>
void multiply_from(Index column, Index rows, Index columns, Index depth, A a, B b, C c, Prefetch* prefetch,
                   const Finish& finish) {
    constexpr int WIDTH = VECTORS * LANES, ROWS = 2 * VECTORS <= TILE_VECTORS ? 8 : TILE_ROWS;
    for (; column + WIDTH <= padded(columns); column += WIDTH)
        multiply_columns<ROWS, VECTORS, ADD, Products>(0, rows, column, depth, a, b, c, prefetch, finish);
    if constexpr (VECTORS > 1) {
        if (column < columns)
            multiply_from<VECTORS - 1, ADD, Products>(column, rows, columns, depth, a, b, c, prefetch, finish);
    }
}

// c = a·b, or c += a·b, for a (rows, depth) and b (depth, columns). Each product is summed in the order of the depth.
template <bool ADD = false, class Products = FloatProducts, class A, class B, class C, class Finish = Unchanged>
void multiply(Index rows, Index columns, Index depth, const A& a, const B& b, const C& c, Prefetch* prefetch = nullptr,
              const Finish& finish = {}) {
    constexpr Index DEEPEST = 256;  // rows of b that stay in the cache while every tile uses them
    if (depth <= 2 * DEEPEST)
        return multiply_from<TILE_VECTORS, ADD, Products>(0, rows, columns, depth, a.from(0), b.from(0), c.from(0),
                                                          prefetch, finish);
    multiply<ADD, Products>(rows, columns, DEEPEST, a, b, c, prefetch);
    multiply<true, Products>(rows, columns, depth - DEEPEST, a.from(0, DEEPEST), b.from(DEEPEST), c, prefetch, finish);
}

// Calls visit(vectors, first column) over the columns. Several vectors at once hide the latency of a running sum.
template <int VECTORS = TILE_VECTORS, class Visit>
INLINE void for_column_groups(Index columns, Visit visit) {
    Index first = 0;
    for (; first + VECTORS * LANES <= padded(columns); first += VECTORS * LANES)
        visit(std::integral_constant<int, VECTORS>{}, first);
    for (; first < columns; first += LANES) visit(std::integral_constant<int, 1>{}, first);
}

// to (columns, rows) = the transpose of from (rows, columns). Both are padded, the lanes past `rows` with zeros.
template <class Matrix>
void transpose(Index rows, Index columns, const Matrix& from, Rows to) {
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
template <class Matrix>
void squared_norms(Index rows, Index columns, const Matrix& from, float factor, float* to) {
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
