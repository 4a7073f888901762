// The call's description, the partition of its tensors into boxes, and copies between those and float32 rows.
// Every tensor is a video here: an image has a depth of 1, and a sequence a height of 1 too.
#pragma once
#include "runtime.h"

struct Size {
    Index depth, height, width;
    Index count() const { return depth * height * width; }
    Size times(Size other) const { return {depth * other.depth, height * other.height, width * other.width}; }
    Size over(Size side) const {
        return {ceil_div(depth, side.depth), ceil_div(height, side.height), ceil_div(width, side.width)};
    }
};

// In the order in which gpa/attention/native.py passes them.
struct Call {
    Index threads, batch, channels, value_channels;
    Size queries, keys, downsample, cell;
    Index kappa, euclidean, bfloat16;
    Index planar_q, planar_k, planar_v, planar_d_out;  // in torch's default layout, and not channels-last
    double scale;

    // Logits are product_scale·qᵀk + bias_scale·‖k‖²: softmax ignores the rest of −scale·‖q−k‖².
    float product_scale() const { return euclidean ? 2 * scale : scale; }
    float bias_scale() const { return euclidean ? -scale : 0; }
};

// The real pixels of one part of a partition. `corner` is the first, counted through the whole batch.
struct Box {
    Index corner;
    Size size;
    Index count() const { return size.count(); }
};

// A batch of images, partitioned into boxes in scan-line order.
class Partition {
    std::vector<Box> boxes;  // of the first image

public:
    const Size image;
    const Index per_image;

    Partition(Size image, Size side) : image(image), per_image(image.over(side).count()) {
        boxes.reserve(per_image);
        for (Index z = 0; z < image.depth; z += side.depth) {
            for (Index y = 0; y < image.height; y += side.height) {
                for (Index x = 0; x < image.width; x += side.width) {
                    boxes.push_back({(z * image.height + y) * image.width + x,
                                     {std::min(side.depth, image.depth - z), std::min(side.height, image.height - y),
                                      std::min(side.width, image.width - x)}});
                }
            }
        }
    }
    Index largest() const { return boxes[0].count(); }
    Box at(Index sample, Index index) const {
        return {sample * image.count() + boxes[index].corner, boxes[index].size};
    }
    Box operator[](Index index) const {
        return at(uint32_t(index) / uint32_t(per_image), uint32_t(index) % uint32_t(per_image));
    }
};

// Pixels [first, first + count) of a box, in scan-line order.
struct Pixels {
    Box box;
    Index first, count;
    Pixels(Box box) : box(box), first(0), count(box.count()) {}
    Pixels(Box box, Index first, Index count) : box(box), first(first), count(count) {}

    // Calls visit(place among these pixels, pixel of the batch, length) for each contiguous run.
    template <class Visit>
    INLINE void for_runs(Size image, Visit visit) const {
        const auto [depth, height, width] = box.size;
        Index x = 0, y = 0, z = 0;
        if (first) x = first % width, y = first / width % height, z = first / width / height;
        for (Index i = 0; i < count; x = 0) {
            const Index run = std::min(width - x, count - i);
            visit(i, box.corner + (z * image.height + y) * image.width + x, run);
            i += run;
            if (++y == height) y = 0, z++;
        }
    }
};

// A channels-last tensor.
template <class T>
struct Images {
    T* data;
    Size size;
    Index channels;

    // Calls visit(place among the pixels, channel, memory, numbers) for each vector of channels.
    template <class Visit>
    INLINE void for_vectors(const Pixels& pixels, Visit visit) const {
        const Index all = channels, whole = all / LANES * LANES;
        pixels.for_runs(size, [=, start = data](Index first, Index pixel, Index run) __attribute__((always_inline)) {
            T* memory = start + pixel * all;
            for (Index i = first; i < first + run; i++, memory += all) {
                for (Index c = 0; c < whole; c += LANES) visit(i, c, memory + c, LANES);
                if (whole < all) visit(i, whole, memory + whole, all - whole);
            }
        });
    }
    // The address of each pixel's channels.
    template <class Address>
    void list(const Pixels& pixels, Address* rows) const {
        pixels.for_runs(size, [&](Index first, Index pixel, Index run) {
            for (Index i = 0; i < run; i++) rows[first + i] = Address(data + (pixel + i) * channels);
        });
    }
    void read(const Pixels& pixels, Rows to) const {
        for_vectors(pixels, [to](Index i, Index c, T* memory, Index n) { store(to[i] + c, load(memory, n)); });
    }
    void write(const Pixels& pixels, Rows from) const {
        for_vectors(pixels, [from](Index i, Index c, T* memory, Index n) { store(memory, load(from[i] + c), n); });
    }
    // Faults a fresh tensor in, with each thread in its own part. Two that met on a huge page would both zero it.
    void clear(const Call& call) const {
        constexpr Index PIECE = 1 << 16;
        const Index count = call.batch * size.count() * channels;
        prefer_huge_pages(data, count * sizeof(T));
        parallel_for(ceil_div(count, PIECE), call.threads, [&](Index piece, Index, int) {
            std::memset(data + piece * PIECE, 0, std::min(PIECE, count - piece * PIECE) * sizeof(T));
        });
    }
    void announce(const Pixels& pixels, Prefetch& prefetch) const {
        pixels.for_runs(size, [&](Index, Index pixel, Index run) {
            prefetch.add(data + pixel * channels, run * channels * sizeof(T));
        });
    }
};
