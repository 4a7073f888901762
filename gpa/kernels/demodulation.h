// StyleGAN2's demodulation (its equation 3) and its gradient, as in models/ops/fused.py.
#pragma once
#include <cmath>

#include "band.h"

// The weight has a row of filters for each output, or when transposed for each input.
class Demodulation {
    const Layer& c;
    const float *weight, *modulation;
    const Index rows, columns, taps;
    Scratch energy, energy_transposed;  // each filter's squared norm
    Scratch squares, variance;          // (batch, inputs) of the scaled modulation, and (batch, outputs)

public:
    std::vector<float> factors;  // (batch, outputs), with the layer's gain

    Demodulation(const Layer& c, const float* weight, const float* modulation)
        : c(c),
          weight(weight),
          modulation(modulation),
          rows(c.transposed ? c.inputs : c.outputs),
          columns(c.transposed ? c.outputs : c.inputs),
          taps(c.kernel * c.kernel),
          energy(padded(rows), columns),
          energy_transposed(padded(columns), rows),
          squares(c.batch, c.inputs),
          variance(c.batch, c.outputs),
          factors(c.batch * c.outputs) {
        for (Index row = 0; row < rows; row++) {
            for (Index j = 0; j < columns; j += LANES) {
                Floats sum{};
                for (Index tap = 0; tap < taps; tap++) {
                    const Floats x = load(weight + (row * taps + tap) * columns + j, columns - j);
                    sum += x * x;
                }
                store(energy[row] + j, sum);
            }
        }
        transpose(rows, columns, energy, energy_transposed);
        for (Index image = 0; image < c.batch; image++) {
            for (Index i = 0; i < c.inputs; i += LANES) {
                const Floats x = load_factors(modulation, image, i, c.inputs) * float(c.scale);
                store(squares[image] + i, x * x);
            }
        }
        multiply(c.batch, c.outputs, c.inputs, squares, c.transposed ? energy : energy_transposed, variance);
        for (Index image = 0; image < c.batch; image++) {
            for (Index o = 0; o < c.outputs; o++)
                factors[image * c.outputs + o] = float(c.gain) / std::sqrt(variance[image][o] += 1e-8f);
        }
    }

    // Adds what follows from d_log (batch, outputs), the gradient of the factors' logarithm. A gradient may be null.
    void add_gradients(const float* d_log, float* d_weight, float* d_modulation) const {
        const Scratch shares(c.batch, c.outputs), per_input(c.batch, c.inputs), per_filter(rows, columns);
        for (Index image = 0; image < c.batch; image++) {
            for (Index o = 0; o < shares.stride; o++)
                shares[image][o] = o < c.outputs ? -d_log[image * c.outputs + o] / variance[image][o] : 0;
        }
        if (d_modulation) {
            multiply(c.batch, c.inputs, c.outputs, shares, c.transposed ? energy_transposed : energy, per_input);
            for (Index image = 0, place = 0; image < c.batch; image++) {
                for (Index i = 0; i < c.inputs; i++, place++)
                    d_modulation[place] += float(c.scale * c.scale) * modulation[place] * per_input[image][i];
            }
        }
        if (!d_weight) return;
        const Rows &left = c.transposed ? squares : shares, &right = c.transposed ? shares : squares;
        multiply(rows, columns, c.batch, left.transposed(), right, per_filter);
        for (Index row = 0, place = 0; row < rows; row++) {
            for (Index tap = 0; tap < taps; tap++, place += columns) {
                for (Index j = 0, n = columns; j < columns; j += LANES, n -= LANES) {
                    float* to = d_weight + place + j;
                    store(to, load(to, n) + load(weight + place + j, n) * load(per_filter[row] + j), n);
                }
            }
        }
    }
};
