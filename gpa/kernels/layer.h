// A whole layer with few channels, forward and backward, as `plain_layer` in models/ops/fused.py defines it.
#pragma once
#include <optional>

#include "demodulation.h"
#include "filter.h"
#include "winograd.h"

// The bias and the modulation may be null.
struct LayerInputs {
    const float *x, *weight, *bias, *modulation;
};

// Those that are not wanted are null. The modulation's needs x's.
struct LayerGradients {
    float *x, *weight, *bias, *modulation;
};

// The layer without its activation.
inline Layer linear(Layer c) {
    c.slope = 1;
    return c;
}

// What takes a gradient from the linear layer's output to its input.
inline Layer reversed(Layer c) {
    std::swap(c.inputs, c.outputs), std::swap(c.height, c.out_height), std::swap(c.width, c.out_width);
    c.transposed = !c.transposed;
    return linear(c);
}

// A layer that doubles the size is a transposed convolution to one pixel more than its output, then a blur.
inline Layer before_blur(Layer c) {
    c.out_height++, c.out_width++;
    return linear(c);
}
inline Layer blur_of(Layer c) {
    c.inputs = c.outputs, c.height = c.out_height + 1, c.width = c.out_width + 1;
    c.kernel = 4, c.stride = 1, c.padding = 1, c.transposed = false, c.scale = 4. / 64;
    return c;
}

inline Scratch output_memory(const Layer& c) { return Scratch(1, c.batch * c.out_height * c.out_width * c.outputs); }

inline void convolve(const Layer& c, const float* x, const float* modulation, const float* weight, const Finish& finish,
                     float* out) {
    auto method = !suits_winograd(c) ? direct_convolution
                  : c.transposed     ? winograd_convolution<FourRows>
                                     : winograd_convolution<TwoRows>;
    method(c, {x, modulation, c.height, c.width, c.inputs}, weight, finish, out);
}

inline void layer_forward(const Layer& c, const LayerInputs& in, float* out) {
    std::optional<Demodulation> demodulation;
    if (c.demodulate) demodulation.emplace(c, in.weight, in.modulation);
    const Finish finish{demodulation ? demodulation->factors.data() : nullptr, in.bias};
    if (!c.transposed) return convolve(c, in.x, in.modulation, in.weight, finish, out);
    const Scratch sharp = output_memory(before_blur(c));
    convolve(before_blur(c), in.x, in.modulation, in.weight, {}, sharp.data);
    binomial_filter(blur_of(c), sharp.data, finish, out);
}

// Sums over each image's pixels, (batch, outputs).
struct ChannelSums {
    std::vector<float> d_bias, products;
};

// Takes d_y, whose pixels are `apart` numbers apart, back through y = leaky_relu(factors · x + bias). The products are
// d_y · y. Without y the slope is 1. d_x may be null, or d_y itself.
inline ChannelSums activation_gradient(const Layer& c, const float* d_y, Index apart, const float* y,
                                       const float* factors, float* d_x) {
    const Index splits = ceil_div(c.threads, c.batch), all = c.batch * c.outputs;
    ChannelSums sums{std::vector<float>(splits * all), std::vector<float>(splits * all)};
    parallel_for(splits * c.batch, c.threads, [=, &sums](Index task, Index, int) {
        const Index image = task % c.batch, split = task / c.batch, channels = c.outputs, width = c.out_width;
        const float slope = c.slope;
        for (Index row = c.out_height * split / splits; row < c.out_height * (split + 1) / splits; row++) {
            const Index first = (image * c.out_height + row) * width;
            for (Index channel = 0, count = channels; count > 0; channel += LANES, count -= LANES) {
                const Floats factor = load_factors(factors, image, channel, channels);
                Floats sum{}, product{};
                for (Index pixel = first; pixel < first + width; pixel++) {
                    Floats gradient = load(d_y + pixel * apart + channel, count);
                    if (y) {
                        const Floats value = load(y + pixel * channels + channel, count);
                        product += gradient * value;
                        gradient = value > 0.f ? gradient : gradient * slope;
                    }
                    sum += gradient;
                    if (d_x) store(d_x + pixel * channels + channel, gradient * factor, count);
                }
                float* total = &sums.d_bias[task * channels + channel];
                float* products = &sums.products[task * channels + channel];
                store(total, load(total, count) + sum, count), store(products, load(products, count) + product, count);
            }
        }
    });
    for (Index i = all; i < splits * all; i++)
        sums.d_bias[i % all] += sums.d_bias[i], sums.products[i % all] += sums.products[i];
    return sums;
}

// The gradients for a convolution's input, weight and modulation, from that of its sums.
inline void convolution_backward(const Layer& c, const LayerInputs& in, const float* d_out, const LayerGradients& d) {
    if (d.weight) {
        const Modulated x{in.x, in.modulation, c.height, c.width, c.inputs};
        const Modulated gradients{d_out, nullptr, c.out_height, c.out_width, c.outputs};
        auto method = suits_winograd(c) ? winograd_weight_gradient : direct_weight_gradient;
        c.transposed ? method(reversed(c), gradients, x, d.weight) : method(c, x, gradients, d.weight);
    }
    if (!d.x) return;
    convolve(reversed(c), d_out, nullptr, in.weight, {d.modulation ? nullptr : in.modulation, nullptr}, d.x);
    if (!d.modulation) return;
    const ChannelSums sums = activation_gradient(reversed(c), d.x, c.inputs, in.x, in.modulation, d.x);
    std::copy_n(sums.products.data(), c.batch * c.inputs, d.modulation);
}

// `out` is null for a layer with neither an activation nor demodulation.
inline void layer_backward(const Layer& c, const LayerInputs& in, const float* out, const float* d_out,
                           const LayerGradients& d) {
    std::optional<Demodulation> demodulation;
    if (c.demodulate) demodulation.emplace(c, in.weight, in.modulation);
    std::optional<Scratch> d_sums;
    if (out || c.gradient_stride != c.outputs) d_sums = output_memory(c);
    ChannelSums sums;
    if (d_sums || d.bias) {
        const float* factors = demodulation ? demodulation->factors.data() : nullptr;
        sums = activation_gradient(c, d_out, c.gradient_stride, out, factors, d_sums ? d_sums->data : nullptr);
        if (d_sums) d_out = d_sums->data;
    }
    if (d.bias) {
        std::fill_n(d.bias, c.outputs, 0.f);
        for (Index i = 0; i < c.batch * c.outputs; i++) d.bias[i % c.outputs] += sums.d_bias[i] * float(c.gain);
    }
    if (c.transposed) {
        const Scratch d_sharp = output_memory(before_blur(c));
        binomial_filter(reversed(blur_of(c)), d_out, {}, d_sharp.data);
        convolution_backward(before_blur(c), in, d_sharp.data, d);
    } else {
        convolution_backward(c, in, d_out, d);
    }
    if (!demodulation) return;
    // Leaky ReLU commutes with a factor, so Σ d_out · out is the same before it. Then the bias's part goes.
    for (Index i = 0; in.bias && i < c.batch * c.outputs; i++)
        sums.products[i] -= sums.d_bias[i] * in.bias[i % c.outputs] * float(c.gain);
    demodulation->add_gradients(sums.products.data(), d.weight, d.modulation);
}
