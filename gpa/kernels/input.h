// Reads the boxes of an input tensor in either layout.
//
// A channels-last box is a few runs of memory, and is read where it lies. In torch's default layout each channel is a
// plane, and a box would take a cache line from each for a few numbers. So many boxes are staged at once: read in the
// order of their memory, and kept as float32 rows in a bounded number of slots for as long as there is room.
// Channels-last pixels are staged too, unless they are whole vectors of float32.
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
    // A vector of pixels in one row of a span. `offset` is its place in the first plane of its image.
    struct Piece {
        Index offset, pixel, length, row;
        const Column* columns;
    };

    const Images<const T> images;
    const Partition& boxes;
    const Index threads;
    const bool planar, staged;
    Scratch slots;
    std::vector<Index> slot_of, box_in;  // or −1

public:
    // `capacity` is the most boxes that one call of `stage` names.
    Input(const Call& call, const T* data, Index channels, bool planar, const Partition& boxes, Index capacity = 0)
        : images{data, boxes.image, channels},
          boxes(boxes),
          threads(call.threads),
          planar(planar),
          staged(planar || !std::is_same_v<T, float> || channels % LANES),
          slots(staged ? capacity * boxes.largest() : 0, channels),
          slot_of(staged && capacity ? call.batch * boxes.per_image : 0, -1),
          box_in(staged ? capacity : 0, -1) {}

    bool is_staged() const { return staged; }

    // Makes the `needed` boxes readable. Their numbers run through the batch, and ascend.
    void stage(const std::vector<Index>& needed) {
        if (!staged) return;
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

    // Lists the rows of these pixels of the box with this number, which has been staged.
    void list(Index box, const Pixels& pixels, const float** rows) const {
        if (!staged) return images.list(pixels, rows);
        const Rows slot = slot_rows(box, pixels);
        for (Index i = 0; i < pixels.count; i++) rows[i] = slot[i];
    }

    void announce(Index box, const Pixels& pixels, Prefetch& prefetch) const {
        if (!staged) return images.announce(pixels, prefetch);
        prefetch.add(slot_rows(box, pixels).data, pixels.count * slots.stride * sizeof(float));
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
    Rows slot_rows(Index box, const Pixels& pixels) const {
        return slots.from(slot_of[box] * boxes.largest() + pixels.first);
    }

    template <class Visit>
    void sweep_planes(const std::vector<Index>& listed, Visit visit) const {
        constexpr Index AHEAD = 16, TASK = 64;  // pieces: how far to prefetch, and the fewest in a task
        const Index plane = images.size.count(), channels = images.channels;
        std::vector<Column> columns;
        std::vector<Piece> pieces;
        std::vector<Index> starts;  // of the tasks, which take whole spans
        for (const Span& span : join(listed, columns)) {
            if (starts.empty() || Index(pieces.size()) - starts.back() >= TASK) starts.push_back(pieces.size());
            const Index earlier_planes = span.corner / plane * (channels - 1) * plane;
            const Box left_edge{span.corner, {span.size.depth, span.size.height, 1}};
            Pixels(left_edge).for_runs(images.size, [&](Index row, Index pixel, Index) {
                const Column* column = &columns[span.first];
                for (Index x = 0; x < span.width; x += LANES)
                    pieces.push_back({earlier_planes + pixel + x, pixel + x, span.width - x, row, column + x});
            });
        }
        const Index count = starts.size(), total = pieces.size();
        starts.push_back(total);
        // Neighbouring tasks go down the same planes.
        parallel_for(count * ceil_div(channels, LANES), threads, [&, plane, total](Index task, Index, int) {
            const Index c = task / count * LANES, planes = std::min<Index>(LANES, channels - c);
            const T* from = images.data + c * plane;
            const Visit own = visit;
            for (Index j = starts[task % count], end = starts[task % count + 1]; j < end; j++) {
                const Piece piece = pieces[j];
                const Index later = j + std::min(AHEAD, total);  // past the last piece come the next planes
                const Index ahead = later < total ? pieces[later].offset : pieces[later - total].offset + LANES * plane;
                Floats tile[LANES];
                UNROLL for (int i = 0; i < LANES; i++) {
                    tile[i] = i < planes ? load(from + i * plane + piece.offset, piece.length) : Floats{};
                    if (i < planes) __builtin_prefetch(from + i * plane + ahead, 0, 2);
                }
                transpose(tile);
                UNROLL for (int i = 0; i < LANES; i++) {
                    const auto [owner, place, width] = piece.columns[i];
                    if (owner >= 0) own(owner, piece.row * width + place, piece.pixel + i, c, tile[i]);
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
