// Reads the boxes of an input tensor in either layout.
//
// A channels-last box is a few runs of memory, and is read where it lies. In torch's default layout each channel is a
// plane, and a box would take a cache line from each for a few numbers. So many boxes are read at once, in the order of
// their memory, and kept transposed in a bounded number of slots for as long as there is room.
#pragma once
#include "images.h"

template <class T>
class Input {
    // Boxes side by side, which are read together. Each of its columns is in `columns`, from `first` on.
    struct Span {
        Index corner, first, width;
        Size size;
    };
    struct Column {
        int32_t owner = -1, x = 0, width = 0;  // the box's place in the list, and the column's in that box
    };

    const Images<const T> images;
    const Partition& boxes;
    const Index threads;
    Scratch slots;
    std::vector<Index> slot_of, box_in;  // or −1

public:
    const bool planar;

    // `capacity` is the most boxes that one call of `stage` names.
    Input(const Call& call, const T* data, Index channels, bool planar, const Partition& boxes, Index capacity = 0)
        : images{data, boxes.image, channels},
          boxes(boxes),
          threads(call.threads),
          slots(planar ? capacity * boxes.largest() : 0, channels),
          slot_of(planar && capacity ? call.batch * boxes.per_image : 0, -1),
          box_in(planar ? capacity : 0, -1),
          planar(planar) {}

    // Makes the `needed` boxes readable. Their numbers run through the batch, and ascend.
    void stage(const std::vector<Index>& needed) {
        if (!planar) return;
        std::vector<char> taken(box_in.size());
        std::vector<Index> missing;
        for (Index box : needed) slot_of[box] < 0 ? missing.push_back(box) : void(taken[slot_of[box]] = true);
        std::vector<float*> starts;
        for (Index slot = 0; starts.size() < missing.size(); slot++) {
            if (taken[slot]) continue;
            if (box_in[slot] >= 0) slot_of[box_in[slot]] = -1;
            slot_of[box_in[slot] = missing[starts.size()]] = slot;
            starts.push_back(slots[slot * boxes.largest()]);
        }
        sweep(missing, [to = starts.data(), stride = slots.stride](Index owner, Index i, Index, Index c, Floats x) {
            store(to[owner] + i * stride + c, x);
        });
    }

    // Copies pixels of the box with this number, which has been staged.
    void read(Index box, const Pixels& pixels, Rows to) const {
        if (!planar) return images.read(pixels, to);
        const Rows from = staged(box, pixels);
        for (Index i = 0; i < pixels.count; i++) {
            for (Index c = 0; c < from.stride; c += LANES) store(to[i] + c, load(from[i] + c));
        }
    }

    void announce(Index box, const Pixels& pixels, Prefetch& prefetch) const {
        if (!planar) return images.announce(pixels, prefetch);
        prefetch.add(staged(box, pixels).data, pixels.count * slots.stride * sizeof(float));
    }

    // Calls visit(place in the list, place in the box, pixel of the batch, channel, vector) for all of the listed
    // boxes, on all threads. One thread gets each vector of a box's channels, with its pixels in order.
    template <class Visit>
    void sweep(const std::vector<Index>& listed, Visit visit) const {
        if (planar) return sweep_planes(listed, visit);
        parallel_for(listed.size(), threads, [&](Index owner, Index, int) {
            const Index channels = images.channels;
            const Visit own = visit;
            Pixels(boxes[listed[owner]]).for_runs(images.size, [&](Index first, Index pixel, Index run) {
                const T* memory = images.data + pixel * channels;
                for (Index i = 0; i < run; i++, memory += channels) {
                    for (Index c = 0; c < channels; c += LANES)
                        own(owner, first + i, pixel + i, c, load(memory + c, channels - c));
                }
            });
        });
    }

private:
    Rows staged(Index box, const Pixels& pixels) const {
        return slots.from(slot_of[box] * boxes.largest() + pixels.first);
    }

    template <class Visit>
    void sweep_planes(const std::vector<Index>& listed, Visit visit) const {
        std::vector<Column> columns;
        const std::vector<Span> spans = join(listed, columns);
        const Index count = spans.size(), plane = images.size.count(), channels = images.channels;
        // Where a task starts in the first plane of its channels. Neighbouring tasks go down the same planes.
        auto start = [&](Index task) {
            const Index corner = spans[task % count].corner;
            return images.data + (corner / plane * (channels - 1) + task / count * LANES) * plane + corner;
        };
        parallel_for(count * ceil_div(channels, LANES), threads, [&](Index task, Index next, int) {
            const Span span = spans[task % count];
            const Index c = task / count * LANES, planes = std::min<Index>(LANES, channels - c);
            const T *from = start(task), *after = next < 0 ? from : start(next);
            const Index rows = span.size.depth * span.size.height;
            const Visit own = visit;
            auto offset = [&](Index row) {
                const Index z = span.size.depth == 1 ? 0 : row / span.size.height;
                return (row + z * (images.size.height - span.size.height)) * images.size.width;
            };
            for (Index row = 0; row < rows; row++) {
                const Index down = offset(row);
                const T* ahead = row + 1 < rows ? from + offset(row + 1) : after;
                for (Index x = 0; x < span.width; x += LANES) {
                    const Index left = span.width - x;
                    Floats tile[LANES];
                    UNROLL for (int i = 0; i < LANES; i++) {
                        tile[i] = i < planes ? load(from + i * plane + down + x, left) : Floats{};
                        if (i < planes) __builtin_prefetch(ahead + i * plane + x, 0, 2);
                    }
                    transpose(tile);
                    const Column* column = &columns[span.first + x];
                    UNROLL for (int i = 0; i < LANES; i++) {
                        const auto [owner, place, width] = column[i];
                        if (owner >= 0) own(owner, row * width + place, span.corner + down + x + i, c, tile[i]);
                    }
                }
            }
        });
    }

    // Joins boxes of one row that lie within a vector of each other. Spans start and end at whole vectors if they can.
    std::vector<Span> join(const std::vector<Index>& listed, std::vector<Column>& columns) const {
        constexpr Index WIDEST = 512;
        std::vector<Span> spans;
        Index line = -1;
        for (size_t owner = 0; owner < listed.size(); owner++) {
            const Box box = boxes[listed[owner]];
            const Index x = box.corner % images.size.width, left = box.corner - x % LANES;
            if (box.corner - x != line || left > spans.back().corner + spans.back().width ||
                spans.back().width >= WIDEST)
                spans.push_back({left, Index(columns.size()), 0, box.size});
            Span& span = spans.back();
            line = box.corner - x;
            const Index end = padded(box.corner + box.size.width - span.corner);
            span.width = std::min(end, line + images.size.width - span.corner);
            columns.resize(span.first + end);
            for (int32_t i = 0; i < box.size.width; i++)
                columns[span.first + box.corner - span.corner + i] = {int32_t(owner), i, int32_t(box.size.width)};
        }
        return spans;
    }
};

inline std::vector<Index> numbers(Index first, Index end) {
    std::vector<Index> all(end - first);
    for (Index i = first; i < end; i++) all[i - first] = i;
    return all;
}
