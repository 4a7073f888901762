// Phase 1: pool, multiply, softmax, sum over each cell and take the top κ, without ever holding the whole matrix.
#pragma once
#include <functional>

#include "input.h"

template <class T>
class Router {
    static constexpr Index PANEL = TILE_VECTORS * LANES;  // downsampled keys that one register tile spans
    static constexpr Index STRIP = 48;                    // downsampled queries that share one pass over the keys

    struct Workspace {
        Scratch pooled, logits, weights, peak, mass, tops;
        std::vector<uint64_t> best;
        explicit Workspace(const Router& r)
            : pooled(STRIP, r.call.channels),
              logits(STRIP, r.width + LANES),  // rows a power of two apart would share their sets in the cache
              weights(1, r.width),
              peak(1, r.width),
              mass(1, r.width),
              tops(STRIP, LANES),
              best(r.key_count) {}
    };

    const Call& call;
    const bool* mask;                                 // or null
    const Partition query_blocks, key_blocks, cells;  // cells are in downsampled pixels
    const Input<T> q, k;
    const Index key_count, panels, width;
    Scratch pooled, keys, bias;  // one image's keys, then its queries. Each panel of keys is (channels, PANEL).
    std::vector<Index> broken;   // downsampled keys that are not finite

public:
    Router(const Call& call, const T* q, const T* k, const bool* mask)
        : call(call),
          mask(mask),
          query_blocks(call.queries, call.downsample),
          key_blocks(call.keys, call.downsample),
          cells(call.queries.over(call.downsample), call.cell),
          q(call, q, call.channels, call.planar_q, query_blocks),
          k(call, k, call.channels, call.planar_k, key_blocks),
          key_count(key_blocks.per_image),
          panels(ceil_div(key_count, PANEL)),
          width(panels * PANEL),
          pooled(std::max(query_blocks.per_image, width), call.channels),
          keys(panels * padded(call.channels), PANEL),
          bias(1, width) {}

    void run(int64_t* routes) {
        auto spaces = per_thread<Workspace>(call.threads, *this);
        const Index group = std::max<Index>(1, STRIP / cells.largest());
        for (Index image = 0; image < call.batch; image++) {
            pack_keys(image);
            pool(q, query_blocks, image, nullptr, call.product_scale() * LOG2_E);
            parallel_for(ceil_div(cells.per_image, group), call.threads, [&](Index task, Index, int thread) {
                route_cells(task * group, std::min((task + 1) * group, cells.per_image), spaces[thread],
                            routes + image * cells.per_image * call.kappa);
            });
        }
    }

private:
    // Puts factor · each block's mean into `pooled`, and returns how many pixels of each take part.
    std::vector<Index> pool(const Input<T>& input, const Partition& blocks, Index image, const bool* taking_part,
                            float factor) {
        const Index count = blocks.per_image;
        input.sweep(numbers(image * count, (image + 1) * count),
                    [sums = Rows(pooled), taking_part](Index block, Index i, Index pixel, Index c, Floats x) {
                        if (taking_part && !taking_part[pixel]) x = Floats{};
                        store(sums[block] + c, i ? load(sums[block] + c) + x : x);
                    });
        std::vector<Index> sizes(count);
        parallel_for(count, call.threads, [&](Index block, Index, int) {
            Pixels(blocks.at(image, block)).for_runs(blocks.image, [&](Index, Index pixel, Index run) {
                sizes[block] += taking_part ? std::count(taking_part + pixel, taking_part + pixel + run, true) : run;
            });
            const float share = factor / std::max<Index>(1, sizes[block]);
            for (Index c = 0; c < call.channels; c += LANES) store(pooled[block] + c, load(pooled[block] + c) * share);
        });
        return sizes;
    }

    Rows panel_rows(Index panel) const { return keys.from(panel * padded(call.channels)); }

    // Logits are kept in units of log 2.
    void pack_keys(Index image) {
        const std::vector<Index> sizes = pool(k, key_blocks, image, mask, 1);
        squared_norms(key_count, call.channels, pooled, 1, bias[0]);
        broken.clear();
        for (Index key = 0; key < width; key++) {
            const bool present = key < key_count && sizes[key], usable = present && bias[0][key] < INF;
            bias[0][key] = usable ? bias[0][key] * call.bias_scale() * LOG2_E : -INF;
            if (!usable) std::fill_n(pooled[key], pooled.stride, 0.f);
            if (present && !usable) broken.push_back(key);
        }
        parallel_for(panels, call.threads, [&](Index panel, Index, int) {
            transpose(PANEL, call.channels, pooled.from(panel * PANEL), panel_rows(panel));
        });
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
                const Box box = cells.at(0, cell);
                const Index count = std::min(box.count() - done, STRIP - rows);
                parts[part_count++] = {cell, rows, count, done == 0, done + count == box.count()};
                Images<float>{pooled.data, cells.image, pooled.stride}.read({box, done, count},
                                                                            space.pooled.from(rows));
                rows += count, done += count;
                if (done == box.count()) cell++, done = 0;
            }
            make_logits(rows, space);
            for (const Part* part = parts; part < parts + part_count; part++) {
                int64_t* route = routes + part->cell * call.kappa;
                const bool whole = part->first && part->last;
                if (whole && part->count == 1) {  // one query's softmax ranks as its logits do
                    take_best(space.logits[part->row], space, route);
                } else if (!(whole && route_by_sums(part->row, part->count, space, route))) {
                    add_affinities(part->row, part->count, part->first, space);
                    if (!part->last) continue;
                    float *scores = space.peak[0], *masses = space.mass[0];
                    for (Index j = 0; j < width; j += LANES) {
                        const Floats score = load(scores + j) + log2_positive(load(masses + j));
                        store(scores + j, load(bias[0] + j) == -INF ? -INF : score);
                    }
                    take_best(scores, space, route);
                }
            }
        }
    }

    void make_logits(Index rows, Workspace& space) const {
        std::fill_n(space.tops.data, rows * LANES, std::numeric_limits<float>::lowest());
        Prefetch prefetch;
        for (Index panel = 0; panel < panels; panel++) {
            prefetch.clear();
            prefetch.add(panel_rows(panel + 1 < panels ? panel + 1 : 0).data, call.channels * PANEL * sizeof(float));
            multiply(rows, PANEL, call.channels, space.pooled, panel_rows(panel), space.logits.from(0, panel * PANEL),
                     &prefetch,
                     [tops = space.tops.data, biases = bias[0] + panel * PANEL](auto& sums, Index row, Index column) {
                         constexpr int ROWS = sizeof sums / sizeof sums[0], VECTORS = sizeof sums[0] / sizeof(Floats);
                         UNROLL for (int i = 0; i < ROWS; i++) {
                             Floats top = load(tops + (row + i) * LANES);
                             UNROLL for (int j = 0; j < VECTORS; j++) top =
                                 max(sums[i][j] += load(biases + column + j * LANES), top);
                             store(tops + (row + i) * LANES, top);
                         }
                     });
        }
    }

    // A row's weights before they are normalised, into `to`. Returns their sum.
    float exponentiate(Index row, const Workspace& space, float* to) const {
        const float top = max_lanes(load(space.tops[row])), *logits = space.logits[row];
        Floats sum{};
        for (Index j = 0, end = width; j < end; j += LANES) {
            const Floats weight = exp2_negative(load(logits + j) - top);
            store(to + j, weight);
            sum += weight;
        }
        return sum_lanes(sum);
    }

    // Routes a cell by the plain sums of its rows' softmaxes. Returns false if the κth is too faint to trust.
    bool route_by_sums(Index first, Index rows, Workspace& space, int64_t* route) const {
        float *weights = space.weights[0], *masses = space.mass[0];
        for (Index row = first; row < first + rows; row++) {
            const float share = 1 / exponentiate(row, space, weights);
            for (Index j = 0, end = width; j < end; j += LANES)
                store(masses + j, load(weights + j) * share + (row == first ? Floats{} : load(masses + j)));
        }
        constexpr float FAINT = 0x1p-36f;  // each row's weight is rounded to 0 below 2^−64
        if (!(lowest_candidate(masses) > FAINT)) return false;
        return take_best(masses, space, route), true;
    }

    // Adds each row's softmax to the keys' sums, which are kept as mass·2^peak so that the faintest still rank in
    // order.
    void add_affinities(Index first_row, Index rows, bool first, Workspace& space) const {
        const Rows logits = space.logits.from(first_row);
        float *peaks = space.peak[0], *masses = space.mass[0], log_sums[STRIP];
        for (Index i = 0; i < rows; i++) {
            const float sum = exponentiate(first_row + i, space, space.weights[0]);
            log_sums[i] = max_lanes(load(space.tops[first_row + i])) + log2_positive(splat(sum))[0];
        }
        for (Index j = 0, end = width; j < end; j += LANES) {
            Floats before = first ? splat(-INF) : load(peaks + j), peak = before;
            for (Index i = 0; i < rows; i++) peak = max(peak, load(logits[i] + j) - log_sums[i]);
            Floats mass = first ? Floats{} : load(masses + j) * exp2_negative(before - peak);
            for (Index i = 0; i < rows; i++) mass += exp2_negative(load(logits[i] + j) - log_sums[i] - peak);
            store(peaks + j, peak), store(masses + j, mass);
        }
    }

    // A score that at least κ keys reach: the κth best of the maxima of interleaved groups of keys.
    float lowest_candidate(const float* scores) const {
        constexpr Index GROUPS = std::max(16, LANES);
        if (call.kappa > GROUPS || width % GROUPS) return -INF;
        alignas(64) float tops[GROUPS];
        for (Index first = 0; first < GROUPS; first += LANES) {
            Floats top = splat(-INF);
            for (Index j = first; j < width; j += GROUPS) top = max(load(scores + j), top);  // never NaN
            store(tops + first, top);
        }
        std::nth_element(tops, tops + GROUPS - call.kappa, tops + GROUPS);
        return tops[GROUPS - call.kappa];
    }

    // Ranks integers made of the score's bits and then the inverted index: a total order, even among NaNs.
    // A key that is not finite comes first, so that the fault shows in the output.
    void take_best(float* scores, Workspace& space, int64_t* route) const {
        for (Index key : broken) scores[key] = INF;
        const float lowest = lowest_candidate(scores);
        uint64_t *ranks = space.best.data(), *end = ranks;
        for (Index j = 0; j < key_count; j += LANES) {
            if (all_lanes(load(scores + j) < lowest)) continue;
            for (Index key = j; key < std::min(j + LANES, key_count); key++) {
                uint32_t bits;
                const float score = scores[key] + 0.f;  // −0 ties with 0
                std::memcpy(&bits, &score, sizeof bits);
                *end = uint64_t(bits >> 31 ? ~bits : bits | 1u << 31) << 32 | ~uint32_t(key);
                end += !(score < lowest);
            }
        }
        std::partial_sort(ranks, ranks + call.kappa, end, std::greater<uint64_t>());
        for (Index i = 0; i < call.kappa; i++) route[i] = ~uint32_t(ranks[i]);
    }
};
