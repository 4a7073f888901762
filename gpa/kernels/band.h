// What the kernels for narrow layers share: the layer's description, a padded band of an image, and a register tile.
#pragma once
#include "runtime.h"

constexpr Index MOST_TAPS = 9;

// A convolution or a filter, in the order in which models/ops/native.py passes the numbers. All tensors are float32.
struct Layer {
    Index threads, batch, inputs, height, width, outputs, out_height, out_width, kernel, stride, padding, transposed;
    Index demodulate, gradient_stride;  // the second: how many numbers apart the incoming gradient's pixels are
    double scale, gain, slope;
};

// One vector of a table (batch, channels) of factors. Without a table they are all 1.
INLINE Floats load_factors(const float* table, Index image, Index channel, Index channels) {
    return table ? load(table + image * channels + channel, channels - channel) : splat(1.f);
}

// A layer's factors (batch, outputs) and bias. Either may be null.
struct Finish {
    const float *factors, *bias;
};

// What happens to one vector of a layer's output channels last: leaky_relu(scale · factor · sum + gain · bias).
struct Activation {
    Floats factor, offset;
    float slope;
    INLINE Activation(const Layer& c, const Finish& finish, Index image, Index channel)
        : factor(load_factors(finish.factors, image, channel, c.outputs) * float(c.scale)),
          offset(finish.bias ? load(finish.bias + channel, c.outputs - channel) * float(c.gain) : Floats{}),
          slope(c.slope) {}
    INLINE Floats operator()(Floats sum) const {
        Floats x = sum * factor + offset;
        return max(x, x * slope);
    }
};

// A batch of channels-last images, each channel of which is to be multiplied by its factor.
struct Modulated {
    const float *data, *factors;
    Index height, width, channels;
};

// Some rows of one image, with zeros around them, as (vectors of channels, rows, columns, LANES).
// The columns are sorted by their remainder modulo the stride. So the pixels that one tap reads for a row of outputs
// are always LANES numbers apart, and the compiler knows every address in a tile.
class Band {
    Modulated images_;
    Index margin_, stride_, run_;
    Scratch planes_;

public:
    // Column `margin` is the image's first. There are at least `columns`.
    Band(const Modulated& images, Index rows, Index columns, Index margin, Index stride)
        : images_(images),
          margin_(margin),
          stride_(stride),
          run_(ceil_div(std::max(columns, margin + images.width), stride)),
          planes_(ceil_div(images.channels, LANES), (rows * stride * run_ | 1) * LANES) {
        std::fill_n(planes_.data, ceil_div(images.channels, LANES) * planes_.stride, 0.f);
    }

    Index plane_stride() const { return planes_.stride; }
    Index row_stride() const { return stride_ * run_ * LANES; }
    float* data() const { return planes_.data; }
    Index place(Index row, Index column) const {
        return row * row_stride() + (column % stride_ * run_ + column / stride_) * LANES;
    }

    // Copies the image's rows from `top` on, which may lie outside it.
    void read(Index image, Index top, Index rows) const {
        const auto [data, factors, height, width, channels] = images_;
        const Index stride = stride_;
        for (Index first = 0; first < stride; first++) {
            float* const start = planes_.data + place(0, margin_ + first);
            for (Index row = 0, y = top; row < rows; row++, y++) {
                for (Index c = 0; c < channels; c += LANES) {
                    float* to = start + row * row_stride() + c / LANES * plane_stride();
                    if (y < 0 || y >= height) {
                        for (Index x = first; x < width; x += stride, to += LANES) store(to, Floats{});
                        continue;
                    }
                    const float* from = data + (image * height + y) * width * channels + c;
                    const Floats factor = load_factors(factors, image, c, channels);
                    for (Index x = first; x < width; x += stride, to += LANES)
                        store(to, load(from + x * channels, channels - c) * factor);
                }
            }
        }
    }
};

template <int ROWS, int VECTORS>
INLINE void clear(Floats (&sums)[ROWS][VECTORS]) {
    UNROLL for (int i = 0; i < ROWS; i++) { UNROLL for (int j = 0; j < VECTORS; j++) sums[i][j] = Floats{}; }
}

// sums[i][j] += Σₖ left[i·ROW_STEP + k·DEPTH_STEP] · (the vector at right + j·vector_step + k·LANES).
template <int ROW_STEP, int DEPTH_STEP, int ROWS, int VECTORS>
INLINE void accumulate(Floats (&sums)[ROWS][VECTORS], Index depth, const float* left, const float* right,
                       Index vector_step) {
    _Pragma("GCC unroll 4") for (Index k = 0; k < depth; k++, left += DEPTH_STEP, right += LANES) {
        Floats row[VECTORS];
        UNROLL for (int j = 0; j < VECTORS; j++) row[j] = load(right + j * vector_step);
        UNROLL for (int i = 0; i < ROWS; i++) {
            UNROLL for (int j = 0; j < VECTORS; j++) add_product(sums[i][j], left[i * ROW_STEP], row[j]);
        }
    }
}
