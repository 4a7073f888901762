// The separable filter [1, 3, 3, 1] on each channel, with a stride or its transpose, and then a layer's activation.
#pragma once
#include "band.h"

INLINE Floats binomial(Floats a, Floats b, Floats c, Floats d) { return (a + d) + 3.f * (b + c); }

// Each row of the output is filtered down the columns into one line, then along that line. The transpose spreads the
// input out, with zeros between its pixels.
inline void binomial_filter(const Layer& c, const float* x, const Finish& finish, float* out) {
    const Index up = c.transposed ? c.stride : 1, down = c.transposed ? 1 : c.stride;
    const Index margin = c.transposed ? 3 - c.padding : c.padding, channels = c.inputs;
    const Index width = c.width, out_width = c.out_width, length = std::max(margin + width * up, out_width * down + 3);
    const std::vector<float> zeros(width * channels);
    auto lines = per_thread<Scratch>(c.threads, length, LANES);
    for (const Rows& line : lines) std::fill_n(line.data, length * LANES, 0.f);

    parallel_for(c.batch * c.out_height, c.threads, [&](Index row, Index, int thread) {
        const Index image = row / c.out_height, top = row % c.out_height * down - margin;
        const float* rows[4];
        for (Index y = top; y < top + 4; y++) {
            const bool real = y >= 0 && y < c.height * up && y % up == 0;
            rows[y - top] = real ? x + (image * c.height + y / up) * width * channels : zeros.data();
        }
        for (Index channel = 0; channel < channels; channel += LANES) {
            const Index count = channels - channel, all = channels, spread = up * LANES, step = down * LANES;
            float* line = lines[thread][margin];
            for (Index i = channel, end = width * all; i < end; i += all, line += spread) {
                store(line, binomial(load(rows[0] + i, count), load(rows[1] + i, count), load(rows[2] + i, count),
                                     load(rows[3] + i, count)));
            }
            const Activation activation(c, finish, image, channel);
            float* to = out + row * out_width * all;
            line = lines[thread].data;
            for (Index i = channel, end = out_width * all; i < end; i += all, line += step) {
                Floats sum = binomial(load(line), load(line + LANES), load(line + 2 * LANES), load(line + 3 * LANES));
                store(to + i, activation(sum), count);
            }
        }
    });
}
