// A convolution's weight gradient: the sum over the output's pixels of d_out ⊗ the window under each.
#pragma once
#include "runtime.h"

// In the order in which models/ops/fused.py passes them.
struct Convolution {
    Index threads, batch, inputs, height, width, outputs, out_height, out_width, kernel, stride, padding, splits;
    Index bfloat16;
};

// Puts numbers [first, last) of one pixel into its row, and zeros around them. Two bfloat16 pixels share a row.
inline void pack_pixel(Rows rows, Index pixel, Index count, const float* from, Index first, Index last) {
    if (last - first < count) std::fill_n(rows[pixel], count, 0.f);
    std::copy_n(from, last - first, rows[pixel] + first);
}
inline void pack_pixel(Rows rows, Index pixel, Index count, const BFloat16* from, Index first, Index last) {
    float* row = rows[pixel / 2];
    if (pixel % 2 == 0 && last - first < count) std::fill_n(row, count, 0.f);
    for (Index i = first; i < last; i += LANES) {
        Words bits = (Words)load(from + (i - first), last - i);
        store(row + i, (Floats)(pixel % 2 ? bits | (Words)load(row + i, last - i) : bits >> 16), last - i);
    }
}

// x and d_out are channels-last. The result is (splits, outputs, kernel, kernel, inputs), for the caller to sum: each
// split covers a share of the pixels, so that a layer with few channels still has a task for every thread.
template <class T>
void weight_gradient(const Convolution& c, const T* x, const T* d_out, float* result) {
    using Products = std::conditional_t<sizeof(T) == 2, PairProducts, FloatProducts>;
    // A task's sums and one run of pixels of both operands fit a megabyte of cache.
    constexpr Index DEPTH = 128, PER_ROW = 4 / sizeof(T), RUN = DEPTH * PER_ROW;
    constexpr Index MOST_ROWS = 324, MOST_COLUMNS = 384, PANEL = TILE_VECTORS * LANES;
    const Index window = c.kernel * c.inputs;  // one row of a window is contiguous
    const Index row_tasks = ceil_div(c.outputs, MOST_ROWS), rows = ceil_div(ceil_div(c.outputs, row_tasks), 6) * 6;
    const Index columns = ceil_div(ceil_div(window, ceil_div(window, MOST_COLUMNS)), PANEL) * PANEL;
    const Index column_tasks = ceil_div(window, columns), pixels = c.batch * c.out_height * c.out_width;

    // An odd number of cache lines between rows spreads them over all the sets of the cache.
    auto all_left = per_thread<Scratch>(c.threads, DEPTH, (ceil_div(rows, 16) | 1) * 16);
    auto all_right = per_thread<Scratch>(c.threads, DEPTH, (ceil_div(columns, 16) | 1) * 16);
    auto all_sums = per_thread<Scratch>(c.threads, rows, (ceil_div(columns, 16) | 1) * 16);

    parallel_for(c.splits * row_tasks * c.kernel * column_tasks, c.threads, [&](Index task, Index, int thread) {
        const Index column = task % column_tasks * columns, ky = task / column_tasks % c.kernel;
        const Index row = task / column_tasks / c.kernel % row_tasks * rows;
        const Index split = task / column_tasks / c.kernel / row_tasks, end = pixels * (split + 1) / c.splits;
        const Index m = std::min(rows, c.outputs - row), n = std::min(columns, window - column);
        const Rows left = all_left[thread], right = all_right[thread], sums = all_sums[thread];

        // Calls visit(place in the run, memory, first, last) with the part of the task's columns inside the image.
        auto for_windows = [&](Index start, Index count, auto visit) {
            Index ox = start % c.out_width, oy = start / c.out_width % c.out_height;
            for (Index i = 0, image = start / c.out_width / c.out_height; i < count; i++) {
                Index y = oy * c.stride + ky - c.padding, offset = (ox * c.stride - c.padding) * c.inputs + column;
                Index first = std::max<Index>(0, -offset), last = std::min(n, c.width * c.inputs - offset);
                if (y < 0 || y >= c.height || first >= last)
                    visit(i, x, 0, 0);
                else
                    visit(i, x + ((image * c.height + y) * c.width * c.inputs + offset + first), first, last);
                if (++ox == c.out_width && (ox = 0, ++oy == c.out_height)) oy = 0, image++;
            }
        };

        std::fill_n(sums.data, m * sums.stride, 0.f);
        Prefetch prefetch;
        for (Index start = pixels * split / c.splits; start < end; start += RUN) {
            const Index count = std::min(RUN, end - start);
            for_windows(start, count, [&](Index i, const T* memory, Index first, Index last) {
                pack_pixel(right, i, padded(n), memory, first, last);
                pack_pixel(left, i, m, d_out + (start + i) * c.outputs + row, 0, m);
            });
            prefetch.clear();
            for_windows(start + RUN, std::min(RUN, end - start - RUN),
                        [&](Index i, const T* memory, Index first, Index last) {
                            if (first < last) prefetch.add(memory, (last - first) * sizeof(T));
                            prefetch.add(d_out + (start + RUN + i) * c.outputs + row, m * sizeof(T));
                        });
            multiply<true, Products>(m, n, ceil_div(count, PER_ROW), left.transposed(), right, sums, &prefetch);
        }
        for (Index i = 0; i < m; i++) {
            std::copy_n(sums[i], n, result + ((split * c.outputs + row + i) * c.kernel + ky) * window + column);
        }
    });
}
