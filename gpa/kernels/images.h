// The call's description, and copies between its channels-last tensors and float32 rows.
#pragma once
#include "runtime.h"

// In the order in which gpa/attention/native.py passes them.
struct Call {
    Index threads, batch, channels, value_channels, height, width, key_height, key_width;
    Index downsample, cell, kappa, euclidean, bfloat16;
    double scale;

    // Logits are product_scale·qᵀk + bias_scale·‖k‖²: softmax ignores the rest of −scale·‖q−k‖².
    float product_scale() const { return euclidean ? 2 * scale : scale; }
    float bias_scale() const { return euclidean ? -scale : 0; }
};

// The real pixels of one square of a partition. `top` counts rows through the whole batch.
struct Square {
    Index top, left, height, width;
    Index size() const { return height * width; }
};

// A batch of images, partitioned into squares in scan-line order.
struct Partition {
    Index height, width, side, columns, per_image;
    Partition(Index height, Index width, Index side)
        : height(height),
          width(width),
          side(side),
          columns(ceil_div(width, side)),
          per_image(ceil_div(height, side) * columns) {}
    Index largest() const { return std::min(side, height) * std::min(side, width); }
    Square operator[](Index index) const {
        Index image = index / per_image, y = index % per_image / columns * side, x = index % per_image % columns * side;
        return {image * height + y, x, std::min(side, height - y), std::min(side, width - x)};
    }
};

// Pixels [first, first + count) of a square, in scan-line order.
struct Pixels {
    Square square;
    Index first, count;
    Pixels(Square square) : square(square), first(0), count(square.size()) {}
    Pixels(Square square, Index first, Index count) : square(square), first(first), count(count) {}
};

template <class T>
struct Images {
    T* data;
    Index width, channels;

    // Calls visit(place among the pixels, memory, pixels) for each contiguous run.
    template <class Visit>
    INLINE void for_runs(const Pixels& pixels, Visit visit) const {
        const Square& square = pixels.square;
        if (pixels.count <= 0) return;
        for (Index i = 0, y = pixels.first / square.width, x = pixels.first % square.width; i < pixels.count;
             y++, x = 0) {
            Index run = std::min(square.width - x, pixels.count - i);
            visit(i, data + ((square.top + y) * width + square.left + x) * channels, run);
            i += run;
        }
    }
    // Calls visit(place among the pixels, channel, memory, numbers) for each vector of channels.
    template <class Visit>
    INLINE void for_vectors(const Pixels& pixels, Visit visit) const {
        const Index all = channels, whole = all / LANES * LANES;
        for_runs(pixels, [&](Index first, T* memory, Index run) {
            for (Index i = first; i < first + run; i++, memory += all) {
                for (Index c = 0; c < whole; c += LANES) visit(i, c, memory + c, LANES);
                if (whole < all) visit(i, whole, memory + whole, all - whole);
            }
        });
    }
    void read(const Pixels& pixels, Rows to) const {
        for_vectors(pixels, [to](Index i, Index c, T* memory, Index n) { store(to[i] + c, load(memory, n)); });
    }
    void write(const Pixels& pixels, Rows from) const {
        for_vectors(pixels, [from](Index i, Index c, T* memory, Index n) { store(memory, load(from[i] + c), n); });
    }
    void clear(const Pixels& pixels) const {
        for_runs(pixels, [&](Index, T* memory, Index run) { std::memset(memory, 0, run * channels * sizeof(T)); });
    }
    void announce(const Pixels& pixels, Prefetch& prefetch) const {
        for_runs(pixels, [&](Index, T* memory, Index run) { prefetch.add(memory, run * channels * sizeof(T)); });
    }
};
