// The weight gradient of a convolution with few channels, summed from bands of its input and its output's gradient.
#pragma once
#include <functional>

#include "band.h"

// One row in `step` of a band, from `first` on.
struct BandRows {
    const Band& band;
    Index first, step;
};

// One thread's sums for a weight gradient: (padded outputs, taps, padded inputs).
class TapSums {
    const Layer& c;
    Scratch memory;

    template <int VECTORS>
    NOINLINE void add_tile(const float* left, const BandRows& d_out, const float* right, const BandRows& x, Index rows,
                           float* total) const {
        Floats sums[LANES / VECTORS][VECTORS];
        clear(sums);
        for (Index y = 0; y < rows; y++) {
            accumulate<1, LANES>(sums, c.out_width, left, right, x.band.plane_stride());
            left += d_out.step * d_out.band.row_stride(), right += x.step * x.band.row_stride();
        }
        const Index stride = memory.stride;
        UNROLL for (int i = 0; i < LANES / VECTORS; i++, total += stride) {
            UNROLL for (int j = 0; j < VECTORS; j++) store(total + j * LANES, load(total + j * LANES) + sums[i][j]);
        }
    }

public:
    TapSums(const Layer& c, Index taps) : c(c), memory(padded(c.outputs), taps * padded(c.inputs) + LANES) {
        std::fill_n(memory.data, size(), 0.f);
    }

    Index size() const { return padded(c.outputs) * memory.stride; }
    float* at(Index o, Index tap, Index i) const { return memory[o] + tap * padded(c.inputs) + i; }

    // Adds the products of `rows` rows of each band to the taps of the kernel's row ky.
    void add(Index ky, const BandRows& d_out, const BandRows& x, Index rows) const {
        Index places[MOST_TAPS];
        for (Index kx = 0; kx < c.kernel; kx++) places[kx] = x.band.place(x.first, kx);
        const float* gradients = d_out.band.data() + d_out.first * d_out.band.row_stride();
        for_column_groups<2>(c.inputs, [&](auto group, Index i) {
            constexpr int vectors = decltype(group)::value;
            const float* right = x.band.data() + i / LANES * x.band.plane_stride();
            for (Index o = 0; o < c.outputs; o += LANES / vectors) {
                const float* left = gradients + o / LANES * d_out.band.plane_stride() + o % LANES;
                for (Index kx = 0; kx < c.kernel; kx++)
                    add_tile<vectors>(left, d_out, right + places[kx], x, rows, at(o, ky * c.kernel + kx, i));
            }
        });
    }
};

// Adds all threads' sums to the first's, in their order, and returns it.
inline const TapSums& add_up(const std::vector<TapSums>& all) {
    float* total = all[0].at(0, 0, 0);
    for (size_t thread = 1; thread < all.size(); thread++)
        std::transform(total, total + all[0].size(), all[thread].at(0, 0, 0), total, std::plus<>());
    return all[0];
}

// The result is (outputs, kernel, kernel, inputs), times the scale. Each thread sums a fixed share of the bands.
inline void direct_weight_gradient(const Layer& c, const Modulated& x, const Modulated& d_out, float* result) {
    constexpr Index BAND_PIXELS = 64;  // a tile's operands stay in the first cache for a row of taps
    const Index rows = std::clamp<Index>(BAND_PIXELS / c.out_width, 1, c.out_height), taps = c.kernel * c.kernel;
    const Index bands = ceil_div(c.out_height, rows), tasks = c.batch * bands, splits = std::min(c.threads, tasks);
    auto all_windows =
        per_thread<Band>(splits, x, (rows - 1) * c.stride + c.kernel, c.width + 2 * c.padding, c.padding, c.stride);
    auto all_gradients = per_thread<Band>(splits, d_out, rows, c.out_width, 0, 1);
    auto all_sums = per_thread<TapSums>(splits, c, taps);

    parallel_for(splits, c.threads, [&](Index split, Index, int) {
        const Band &windows = all_windows[split], &gradients = all_gradients[split];
        for (Index task = tasks * split / splits; task < tasks * (split + 1) / splits; task++) {
            const Index image = task / bands, top = task % bands * rows, count = std::min(rows, c.out_height - top);
            windows.read(image, top * c.stride - c.padding, (count - 1) * c.stride + c.kernel);
            gradients.read(image, top, count);
            for (Index ky = 0; ky < c.kernel; ky++)
                all_sums[split].add(ky, {gradients, 0, 1}, {windows, ky, c.stride}, count);
        }
    });
    const TapSums& sums = add_up(all_sums);
    for (Index o = 0; o < c.outputs; o++) {
        for (Index tap = 0; tap < taps; tap++) {
            for (Index i = 0; i < c.inputs; i += LANES)
                store(result + (o * taps + tap) * c.inputs + i, load(sums.at(o, tap, i)) * float(c.scale),
                      c.inputs - i);
        }
    }
}
