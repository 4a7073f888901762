// Phase 1: pool, multiply, softmax, sum over each cell and take the top κ, without ever holding the whole matrix.
#pragma once
#include <functional>

#include "images.h"

template <class T>
class Router {
    static constexpr Index PANEL = TILE_VECTORS * LANES;  // downsampled keys that one register tile spans
    static constexpr Index STRIP = 48;                    // downsampled queries that share one pass over the keys

    struct Workspace {
        Scratch pooled, logits, peak, mass;
        std::vector<uint64_t> best;
        explicit Workspace(const Router& r)
            : pooled(std::max(STRIP, PANEL), r.call.channels),
              logits(STRIP, r.panels * PANEL),
              peak(1, r.panels * PANEL),
              mass(1, r.panels * PANEL),
              best(r.call.kappa) {}
    };

    const Call& call;
    Images<const T> q, k;
    Partition query_blocks, key_blocks, cells;  // cells are in downsampled pixels
    Index key_count, panels;
    Scratch keys, bias;  // each panel of keys is stored transposed: (channels, PANEL)

public:
    Router(const Call& call, const T* q, const T* k)
        : call(call),
          q{q, call.width, call.channels},
          k{k, call.key_width, call.channels},
          query_blocks(call.height, call.width, call.downsample),
          key_blocks(call.key_height, call.key_width, call.downsample),
          cells(ceil_div(call.height, call.downsample), ceil_div(call.width, call.downsample), call.cell),
          key_count(key_blocks.per_image),
          panels(ceil_div(key_count, PANEL)),
          keys(panels * padded(call.channels), PANEL),
          bias(1, panels * PANEL) {}

    void run(int64_t* routes) {
        auto spaces = per_thread<Workspace>(call.threads, *this);
        Index group = std::max<Index>(1, STRIP / cells.largest());
        for (Index image = 0; image < call.batch; image++) {
            parallel_for(panels, call.threads,
                         [&](Index panel, Index, int thread) { pack(image, panel, spaces[thread]); });
            parallel_for(ceil_div(cells.per_image, group), call.threads, [&](Index task, Index, int thread) {
                Index first = image * cells.per_image + task * group;
                route_cells(first, std::min(first + group, (image + 1) * cells.per_image), spaces[thread], routes);
            });
        }
    }

private:
    void pool(const Images<const T>& images, Square block, float factor, float* to) const {
        std::fill_n(to, padded(call.channels), 0.f);
        images.for_vectors(block,
                           [to](Index, Index c, const T* x, Index n) { store(to + c, load(to + c) + load(x, n)); });
        for (Index c = 0; c < call.channels; c += LANES) store(to + c, load(to + c) / float(block.size()) * factor);
    }

    Rows panel_rows(Index panel) const { return keys.from(panel * padded(call.channels)); }

    // Logits are kept in units of log 2.
    void pack(Index image, Index panel, Workspace& space) const {
        for (Index i = 0, key = panel * PANEL; i < PANEL; i++, key++) {
            if (key < key_count) {
                pool(k, key_blocks[image * key_count + key], 1, space.pooled[i]);
                bias[0][key] =
                    call.euclidean ? squared_norm(space.pooled[i], call.channels) * call.bias_scale() * LOG2_E : 0;
            } else {
                std::fill_n(space.pooled[i], padded(call.channels), 0.f);
                bias[0][key] = -INF;
            }
        }
        transpose(PANEL, call.channels, space.pooled, panel_rows(panel));
    }

    // The cells' queries go through in strips. A large cell spans several, and a strip holds several small cells.
    void route_cells(Index cell, Index end, Workspace& space, int64_t* routes) const {
        struct Part {
            Index cell, row, count;
            bool first, last;
        } parts[STRIP];
        for (Index done = 0; cell < end;) {
            Index rows = 0, part_count = 0;
            while (cell < end && rows < STRIP) {
                Square square = cells[cell];
                Index count = std::min(square.size() - done, STRIP - rows);
                parts[part_count++] = {cell, rows, count, done == 0, done + count == square.size()};
                for (; count--; done++) {
                    Index block = (square.top + done / square.width) * cells.width + square.left + done % square.width;
                    pool(q, query_blocks[block], call.product_scale() * LOG2_E, space.pooled[rows++]);
                }
                if (done == square.size()) cell++, done = 0;
            }
            Prefetch prefetch;
            for (Index panel = 0; panel < panels; panel++) {
                prefetch.clear();
                prefetch.add(panel_rows((panel + 1) % panels).data, call.channels * PANEL * sizeof(float));
                Rows logits = space.logits.from(0, panel * PANEL);
                multiply(rows, PANEL, call.channels, space.pooled.plain(), panel_rows(panel), logits, &prefetch);
            }
            for (const Part* part = parts; part < parts + part_count; part++) {
                add_affinities(space.logits.from(part->row), part->count, part->first, space);
                if (part->last) take_best(space, routes + part->cell * call.kappa);
            }
        }
    }

    // Adds each row's softmax to the keys' sums, which are kept as mass·2^peak so that the faintest still rank in
    // order.
    void add_affinities(Rows logits, Index rows, bool first, Workspace& space) const {
        const Index count = panels * PANEL;
        const float* biases = bias[0];
        float *peaks = space.peak[0], *masses = space.mass[0], log_sums[STRIP];
        for (Index i = 0; i < rows; i++) {
            float* row = logits[i];
            Floats tops[2] = {splat(-INF), splat(-INF)}, sum{};
            for (Index j = 0; j < count; j += 2 * LANES) {
                UNROLL for (int half = 0; half < 2; half++) {
                    Floats x = load(row + j + half * LANES) + load(biases + j + half * LANES);
                    store(row + j + half * LANES, x);
                    tops[half] = max(tops[half], x);
                }
            }
            float top = max_lanes(max(tops[0], tops[1]));
            for (Index j = 0; j < count; j += LANES) sum += exp2_negative(load(row + j) - top);
            log_sums[i] = top + log2_positive(splat(sum_lanes(sum)))[0];
        }
        for (Index j = 0; j < count; j += LANES) {
            Floats before = first ? splat(-INF) : load(peaks + j), peak = before;
            for (Index i = 0; i < rows; i++) peak = max(peak, load(logits[i] + j) - log_sums[i]);
            Floats mass = first ? Floats{} : load(masses + j) * exp2_negative(before - peak);
            for (Index i = 0; i < rows; i++) mass += exp2_negative(load(logits[i] + j) - log_sums[i] - peak);
            store(peaks + j, peak), store(masses + j, mass);
        }
    }

    // Ranks integers made of the score's bits and then the inverted index: a total order, even among NaNs.
    void take_best(Workspace& space, int64_t* route) const {
        float *scores = space.peak[0], *masses = space.mass[0];
        for (Index j = 0; j < key_count; j += LANES)
            store(scores + j, load(scores + j) + log2_positive(load(masses + j)));
        auto rank = [scores](Index key) {
            uint32_t bits;
            std::memcpy(&bits, scores + key, sizeof bits);
            return uint64_t(bits >> 31 ? ~bits : bits | 1u << 31) << 32 | ~uint32_t(key);
        };
        auto& heap = space.best;
        const std::greater<uint64_t> worst_first;
        for (Index key = 0; key < call.kappa; key++) heap[key] = rank(key);
        std::make_heap(heap.begin(), heap.end(), worst_first);
        for (Index j = call.kappa / LANES * LANES; j < key_count; j += LANES) {
            if (max_lanes(load(scores + j)) <= scores[~uint32_t(heap[0])]) continue;
            for (Index key = std::max(j, call.kappa); key < std::min(j + LANES, key_count); key++) {
                if (rank(key) < heap[0]) continue;
                std::pop_heap(heap.begin(), heap.end(), worst_first);
                heap.back() = rank(key);
                std::push_heap(heap.begin(), heap.end(), worst_first);
            }
        }
        std::sort_heap(heap.begin(), heap.end(), worst_first);
        for (Index i = 0; i < call.kappa; i++) route[i] = ~uint32_t(heap[i]);
    }
};
