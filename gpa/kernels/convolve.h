// A direct convolution, or its transpose, for few channels. Modulation, bias and activation cost no pass of their own.
#pragma once
#include "band.h"

// The weights of one tap for LANES outputs from o on, a vector for each of the LANES inputs from i on.
// The weight is (outputs, kernel, kernel, inputs), or when transposed (inputs, kernel, kernel, outputs).
inline void load_weights(const Layer& c, const float* weight, Index o, Index tap, Index i, float* to) {
    const Index row = c.transposed ? i : o, rows = c.transposed ? c.inputs : c.outputs;
    const Index column = c.transposed ? o : i, columns = c.transposed ? c.outputs : c.inputs;
    const Index taps = c.kernel * c.kernel;
    Floats square[LANES];
    UNROLL for (int k = 0; k < LANES; k++) {
        const Index start = ((row + k) * taps + tap) * columns + column;
        square[k] = row + k < rows ? load(weight + start, columns - column) : Floats{};
    }
    if (!c.transposed) transpose(square);
    UNROLL for (int k = 0; k < LANES; k++) store(to + k * LANES, square[k]);
}

// Weights in the order in which a tile reads them: (vectors of outputs, taps, padded inputs, LANES).
struct PackedWeights {
    Index inputs;
    Scratch memory;
    PackedWeights(const Layer& c, Index taps)
        : inputs(c.inputs), memory(ceil_div(c.outputs, LANES), (taps * padded(c.inputs) + 1) * LANES) {}
    float* at(Index o, Index tap, Index i = 0) const { return memory[o / LANES] + (tap * padded(inputs) + i) * LANES; }
};

// Output pixels in one row that use the same taps.
struct Run {
    Index count, taps = 0;
    Index places[MOST_TAPS]{}, weights[MOST_TAPS]{};  // for each tap: where in the band it starts, and its packed tap
    void add_tap(Index place, Index weight) { places[taps] = place, weights[taps++] = weight; }
};

// The sums (VECTORS, pixels · LANES) of a run's pixels from x on, for the outputs from `channel` on, with the run moved
// down the band by `shift` numbers. The tiles have PIXELS, then fewer for what is left.
template <int VECTORS, int PIXELS = LANES / VECTORS>
NOINLINE void sum_run(const Run& run, const Band& band, Index shift, const PackedWeights& packed, Index channel,
                      Rows result, Index x = 0) {
    for (; x + PIXELS <= run.count; x += PIXELS) {
        Floats sums[PIXELS][VECTORS];
        clear(sums);
        for (Index tap = 0; tap < run.taps; tap++) {
            const float* pixels = band.data() + shift + run.places[tap] + x * LANES;
            const float* weights = packed.at(channel, run.weights[tap]);
            Index left = packed.inputs;
            for (; left >= LANES; left -= LANES, pixels += band.plane_stride(), weights += LANES * LANES)
                accumulate<LANES, 1>(sums, LANES, pixels, weights, packed.memory.stride);
            accumulate<LANES, 1>(sums, left, pixels, weights, packed.memory.stride);
        }
        UNROLL for (int i = 0; i < PIXELS; i++) {
            UNROLL for (int j = 0; j < VECTORS; j++) store(result[j] + (x + i) * LANES, sums[i][j]);
        }
    }
    if constexpr (PIXELS > 1) {
        if (x < run.count) sum_run<VECTORS, PIXELS / 2>(run, band, shift, packed, channel, result, x);
    }
}

// The run of row y that starts at column x, in a band that starts at the input's row `top`.
// It is the whole row, or with a transposed stride one pixel in `stride`.
inline Run plan_run(const Layer& c, const Band& band, Index top, Index y, Index x) {
    const Index step = c.transposed ? c.stride : 1;
    Run run{ceil_div(c.out_width - x, step)};
    for (Index ky = (y + c.padding) % step; ky < c.kernel; ky += step) {
        for (Index kx = (x + c.padding) % step; kx < c.kernel; kx += step) {
            const Index row = c.transposed ? (y + c.padding - ky) / step : y * c.stride - c.padding + ky;
            const Index column = c.transposed ? (x + c.padding - kx) / step + c.kernel - 1 : kx;
            run.add_tap(band.place(row - top, column), ky * c.kernel + kx);
        }
    }
    return run;
}

// A task is a band of output rows of one image.
inline void direct_convolution(const Layer& c, const Modulated& x, const float* weight, const Finish& finish,
                               float* out) {
    constexpr Index BAND_PIXELS = 256;
    const PackedWeights packed(c, c.kernel * c.kernel);
    for (Index o = 0; o < c.outputs; o += LANES) {
        for (Index tap = 0; tap < c.kernel * c.kernel; tap++) {
            for (Index i = 0; i < c.inputs; i += LANES) load_weights(c, weight, o, tap, i, packed.at(o, tap, i));
        }
    }
    const Index step = c.transposed ? c.stride : 1, reach = c.kernel - 1;
    const Index rows = std::min(c.out_height, step * std::max<Index>(4, BAND_PIXELS / c.out_width));
    const Index bands = ceil_div(c.out_height, rows);
    auto all_bands = c.transposed ? per_thread<Band>(c.threads, x, rows / step + c.kernel + 1,
                                                     (c.out_width + c.padding) / step + c.kernel, reach, 1)
                                  : per_thread<Band>(c.threads, x, (rows - 1) * c.stride + c.kernel,
                                                     c.width + 2 * c.padding, c.padding, c.stride);
    auto all_sums = per_thread<Scratch>(c.threads, 2, c.out_width * LANES);

    parallel_for(c.batch * bands, c.threads, [&](Index task, Index, int thread) {
        const Index image = task / bands, first = task % bands * rows, end = std::min(c.out_height, first + rows);
        const Index top = c.transposed ? ceil_div(first + c.padding + reach * (step - 1), step) - reach
                                       : first * c.stride - c.padding;
        const Index last = c.transposed ? (end - 1 + c.padding) / step : (end - 1) * c.stride - c.padding + reach;
        const Band& band = all_bands[thread];
        const Rows sums = all_sums[thread];
        const Index down = band.row_stride() * (c.transposed ? 1 : c.stride), apart = step * c.outputs;
        band.read(image, top, last + 1 - top);
        for (Index phase = 0; phase < step * step; phase++) {
            const Index start = first + phase / step, column = phase % step;
            const Run run = plan_run(c, band, top, start, column);
            for_column_groups<2>(c.outputs, [&](auto group, Index channel) {
                constexpr int vectors = decltype(group)::value;
                for (Index y = start, shift = 0; y < end; y += step, shift += down) {
                    sum_run<vectors>(run, band, shift, packed, channel, sums);
                    for (Index j = 0, o = channel; j < vectors; j++, o += LANES) {
                        const Activation activation(c, finish, image, o);
                        float* to = out + ((image * c.out_height + y) * c.out_width + column) * c.outputs + o;
                        for (Index i = 0, count = run.count, lanes = c.outputs - o; i < count; i++, to += apart)
                            store(to, activation(load(sums[j] + i * LANES)), lanes);
                    }
                }
            });
        }
    });
}
