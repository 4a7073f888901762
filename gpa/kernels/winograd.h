// A 3 × 3 convolution that keeps the size, and its weight gradient, with fewer products: Winograd's minimal filtering
// (Lavin and Gray, arXiv 1509.09308) down the columns. A tile of rows is Aᵀ[(G·weights) ⊙ (Bᵀ·rows)], where each of
// the POINTS products is still a direct convolution along the row.
#pragma once
#include "convolve.h"
#include "tap_sums.h"

// F(2, 3) has two thirds of the products. Each output depends on its own window alone, even in its rounding, so zeros
// stay zeros and take the same side of a leaky ReLU as in a direct convolution. The forward pass uses it.
struct TwoRows {
    static constexpr int ROWS = 2, POINTS = 4;
    static constexpr float BT[4][4] = {{1, 0, -1, 0}, {0, 1, 1, 0}, {0, -1, 1, 0}, {0, 1, 0, -1}};
    static constexpr float G[4][3] = {{1, 0, 0}, {.5, .5, .5}, {.5, -.5, .5}, {0, 0, 1}};
    static constexpr float A[4][2] = {{1, 0}, {1, 1}, {1, -1}, {0, -1}};
};

// F(4, 3) has half of the products. The gradients use it.
struct FourRows {
    static constexpr int ROWS = 4, POINTS = 6;
    static constexpr float BT[6][6] = {{4, 0, -5, 0, 1, 0},  {0, -4, -4, 1, 1, 0}, {0, 4, -4, -1, 1, 0},
                                       {0, -2, -1, 2, 1, 0}, {0, 2, -1, -2, 1, 0}, {0, 4, 0, -5, 0, 1}};
    static constexpr float G[6][3] = {{1. / 4, 0, 0},
                                      {-1. / 6, -1. / 6, -1. / 6},
                                      {-1. / 6, 1. / 6, -1. / 6},
                                      {1. / 24, 1. / 12, 1. / 6},
                                      {1. / 24, -1. / 12, 1. / 6},
                                      {0, 0, 1}};
    static constexpr float A[6][4] = {{1, 0, 0, 0}, {1, 1, 1, 1},   {1, -1, 1, -1},
                                      {1, 2, 4, 8}, {1, -2, 4, -8}, {0, 0, 0, 1}};
};

inline bool suits_winograd(const Layer& c) { return c.kernel == 3 && c.stride == 1 && c.padding == 1; }

// to = MATRIX · from, or with its transpose. The compiler drops the zeros, and the −0 that the sum starts with.
template <const auto& MATRIX, bool TRANSPOSED = false, int FROM, int TO>
INLINE void transform(const Floats (&from)[FROM], Floats (&to)[TO]) {
    UNROLL for (int i = 0; i < TO; i++) {
        Floats sum = -Floats{};
        UNROLL for (int j = 0; j < FROM; j++) {
            const float entry = MATRIX[TRANSPOSED ? j : i][TRANSPOSED ? i : j];
            if (entry != 0) sum += entry * from[j];
        }
        to[i] = sum;
    }
}

// Puts MATRIX · (the image's rows from `top` on, which may lie outside it) into a band of stride 1, from `row` on.
template <const auto& MATRIX>
void read_transformed(const Modulated& images, Index image, Index top, const float* zeros, const Band& band, Index row,
                      Index margin) {
    constexpr int TO = std::size(MATRIX), FROM = std::size(MATRIX[0]);
    const Index channels = images.channels, end = images.width * channels, down = band.row_stride();
    const float* rows[FROM];
    for (Index i = 0, y = top; i < FROM; i++, y++)
        rows[i] = y < 0 || y >= images.height ? zeros : images.data + (image * images.height + y) * end;
    for (Index c = 0; c < channels; c += LANES) {
        const Floats factor = load_factors(images.factors, image, c, channels);
        float* to = band.data() + c / LANES * band.plane_stride() + band.place(row, margin);
        for (Index x = c; x < end; x += channels, to += LANES) {
            Floats column[FROM], points[TO];
            UNROLL for (int i = 0; i < FROM; i++) column[i] = load(rows[i] + x, channels - c) * factor;
            transform<MATRIX>(column, points);
            UNROLL for (int i = 0; i < TO; i++) store(to + i * down, points[i]);
        }
    }
}

// G · weights, with the taps (points, kx). The transposed convolution is the plain one with its taps reversed.
template <class F>
PackedWeights transform_weights(const Layer& c, const float* weight) {
    PackedWeights packed(c, 3 * F::POINTS);
    const Index next_point = packed.at(0, 3) - packed.at(0, 0);
    for (Index o = 0; o < c.outputs; o += LANES) {
        for (Index kx = 0; kx < 3; kx++) {
            for (Index i = 0; i < c.inputs; i += LANES) {
                alignas(64) float squares[3][LANES * LANES];
                for (Index ky = 0, tap = kx; ky < 3; ky++, tap += 3)
                    load_weights(c, weight, o, c.transposed ? 8 - tap : tap, i, squares[ky]);
                float* to = packed.at(o, kx, i);
                for (Index k = 0; k < LANES * LANES; k += LANES) {
                    Floats column[] = {load(squares[0] + k), load(squares[1] + k), load(squares[2] + k)};
                    Floats points[F::POINTS];
                    transform<F::G>(column, points);
                    UNROLL for (int p = 0; p < F::POINTS; p++) store(to + p * next_point + k, points[p]);
                }
            }
        }
    }
    return packed;
}

// A task is a few tiles of rows, which may belong to several images.
template <class F>
void winograd_convolution(const Layer& c, const Modulated& x, const float* weight, const Finish& finish, float* out) {
    constexpr Index RUN_PIXELS = 32;  // that use one point's weights while the first cache holds them
    const PackedWeights packed = transform_weights<F>(c, weight);
    const Index per_image = ceil_div(c.height, F::ROWS), tiles = c.batch * per_image;
    const Index per_task = ceil_div(RUN_PIXELS, c.width), line = c.width * c.outputs;
    const std::vector<float> zeros(c.width * c.inputs);
    auto all_bands = per_thread<Band>(c.threads, x, per_task * F::POINTS, c.width + 2, 1, 1);
    auto all_sums = per_thread<Scratch>(c.threads, per_task * F::POINTS * 2, (c.width | 1) * LANES);
    std::vector<Run> runs(F::POINTS, Run{c.width});
    for (Index tap = 0; tap < 3 * F::POINTS; tap++) runs[tap / 3].add_tap(all_bands[0].place(tap / 3, tap % 3), tap);

    // Writes one vector of channels of a tile. Its sums are in every second row.
    auto write = [&](Index tile, Index o, const Rows sums) {
        const Index image = tile / per_image, top = tile % per_image * F::ROWS, rows = c.height - top;
        const Activation activation(c, finish, image, o);
        float* to = out + (image * c.height + top) * line + o;
        for (Index i = 0, end = c.width * LANES, all = c.outputs, down = line; i < end; i += LANES, to += all) {
            Floats points[F::POINTS], column[F::ROWS];
            UNROLL for (int p = 0; p < F::POINTS; p++) points[p] = load(sums[2 * p] + i);
            transform<F::A, true>(points, column);
            UNROLL for (int y = 0; y < F::ROWS; y++) {
                if (y < rows) store(to + y * down, activation(column[y]), all - o);
            }
        }
    };
    parallel_for(ceil_div(tiles, per_task), c.threads, [&](Index task, Index, int thread) {
        const Index first = task * per_task, count = std::min(per_task, tiles - first);
        const Band& band = all_bands[thread];
        const Rows sums = all_sums[thread];
        for (Index t = 0; t < count; t++) {
            const Index image = (first + t) / per_image, top = (first + t) % per_image * F::ROWS;
            read_transformed<F::BT>(x, image, top - 1, zeros.data(), band, t * F::POINTS, 1);
        }
        for_column_groups<2>(c.outputs, [&](auto group, Index channel) {
            constexpr int vectors = decltype(group)::value;
            for (Index p = 0; p < F::POINTS; p++) {
                for (Index row = 0; row < count * F::POINTS; row += F::POINTS)
                    sum_run<vectors>(runs[p], band, row * band.row_stride(), packed, channel, sums.from(2 * (row + p)));
            }
            for (Index t = 0; t < count; t++) {
                for (Index j = 0; j < vectors; j++)
                    write(first + t, channel + j * LANES, sums.from(2 * t * F::POINTS + j));
            }
        });
    });
}

// Gᵀ · Σ (A·d_out) ⊙ (Bᵀ·x) over the tiles. The result is as that of direct_weight_gradient.
inline void winograd_weight_gradient(const Layer& c, const Modulated& x, const Modulated& d_out, float* result) {
    using F = FourRows;
    constexpr Index RUN_PIXELS = 64;
    const Index per_image = ceil_div(c.height, F::ROWS), tiles = c.batch * per_image;
    const Index per_band = ceil_div(RUN_PIXELS, c.width), splits = std::min(c.threads, tiles);
    const std::vector<float> zeros(c.width * std::max(c.inputs, c.outputs));
    auto all_windows = per_thread<Band>(splits, x, per_band * F::POINTS, c.width + 2, 1, 1);
    auto all_gradients = per_thread<Band>(splits, d_out, per_band * F::POINTS, c.width, 0, 1);
    auto all_sums = per_thread<TapSums>(splits, c, 3 * F::POINTS);

    parallel_for(splits, c.threads, [&](Index split, Index, int) {
        const Band &windows = all_windows[split], &gradients = all_gradients[split];
        for (Index first = tiles * split / splits, end = tiles * (split + 1) / splits; first < end; first += per_band) {
            const Index count = std::min(per_band, end - first);
            for (Index t = 0; t < count; t++) {
                const Index image = (first + t) / per_image, top = (first + t) % per_image * F::ROWS;
                read_transformed<F::BT>(x, image, top - 1, zeros.data(), windows, t * F::POINTS, 1);
                read_transformed<F::A>(d_out, image, top, zeros.data(), gradients, t * F::POINTS, 0);
            }
            for (Index p = 0; p < F::POINTS; p++)
                all_sums[split].add(p, {gradients, p, F::POINTS}, {windows, p, F::POINTS}, count);
        }
    });
    const TapSums& sums = add_up(all_sums);
    for (Index o = 0; o < c.outputs; o++) {
        for (Index kx = 0; kx < 3; kx++) {
            for (Index i = 0; i < c.inputs; i += LANES) {
                Floats points[F::POINTS], column[3];
                UNROLL for (int p = 0; p < F::POINTS; p++) points[p] = load(sums.at(o, 3 * p + kx, i));
                transform<F::G, true>(points, column);
                UNROLL for (int ky = 0; ky < 3; ky++)
                    store(result + (9 * o + 3 * ky + kx) * c.inputs + i, column[ky] * float(c.scale), c.inputs - i);
            }
        }
    }
}
