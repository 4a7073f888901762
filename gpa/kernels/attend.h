// Phase 2, forward. A task is a strip: up to 64 queries of one cell, with that cell's relevant keys.
// Weights are held as (keys, queries), so the softmax runs down whole vectors and the keys need no transposing.
#pragma once
#include <stdexcept>

#include "input.h"

template <class T>
class Attention {
protected:
    static constexpr Index STRIP = 64;

    struct Workspace {
        Scratch keys, values, columns, biases;  // biases are in units of log 2, and −∞ for a masked key
        alignas(64) float shares[STRIP];        // 1 / each query's sum of weights
        Index count = 0;                        // of real keys: partial blocks are not padded
        const int64_t* route = nullptr;         // whose keys these are
        Index image = -1;
        Prefetch prefetch;
        explicit Workspace(const Attention& a)
            : keys(a.most_keys, a.call.channels),
              values(a.most_keys, a.call.value_channels),
              columns(padded(a.widest), a.most_queries),
              biases(1, a.most_keys) {}
    };

    struct Strip {
        Pixels pixels;  // none, in the later strips of a partial cell
        Index image, cell;
        const int64_t* route;
    };

    const Call& call;
    const int64_t* routes;
    const bool* mask;  // or null
    const Partition cells, blocks;
    const Index strips_per_cell, strips, most_queries, most_keys, widest;
    const Index chunk, kept_blocks;  // how many strips are worked on at once, and how many key blocks stay staged
    Input<T> q, k, v;

public:
    Attention(const Call& call, const T* q, const T* k, const T* v, const int64_t* routes, const bool* mask)
        : call(call),
          routes(routes),
          mask(mask),
          cells(call.queries, call.downsample.times(call.cell)),
          blocks(call.keys, call.downsample),
          strips_per_cell(ceil_div(cells.largest(), STRIP)),
          strips(call.batch * cells.per_image * strips_per_cell),
          most_queries(std::min(STRIP, cells.largest())),
          most_keys(call.kappa * blocks.largest()),
          widest(std::max(call.channels, call.value_channels)),
          chunk(chunk_size()),
          kept_blocks(std::min(call.batch * blocks.per_image,
                               std::max(call.batch * blocks.per_image / 6, call.kappa * call.threads * 16))),
          q(call, q, call.channels, call.planar_q, cells, cells_in_chunk()),
          k(call, k, call.channels, call.planar_k, blocks, kept_blocks),
          v(call, v, call.value_channels, call.planar_v, blocks, kept_blocks) {
        auto outside = [&](int64_t block) { return block < 0 || block >= blocks.per_image; };
        if (std::any_of(routes, routes + call.batch * cells.per_image * call.kappa, outside))
            throw std::out_of_range("");
    }

    void forward(T* result) {
        const Images<T> out{result, call.queries, call.value_channels};
        prefer_huge_pages(result, call.batch * call.queries.count() * call.value_channels * sizeof(T));
        auto spaces = per_thread<Workspace>(call.threads, *this);
        auto all_rows = per_thread<Scratch>(call.threads, most_queries, widest);
        auto all_weights = per_thread<Scratch>(call.threads, most_keys, most_queries);
        for_chunks(q.planar ? chunk : strips, [&](Index first, Index count) {
            parallel_for(count, call.threads, [&](Index place, Index next, int thread) {
                const Strip s = strip(first + place);
                if (s.pixels.count <= 0) return;
                Workspace& space = spaces[thread];
                const Rows rows = all_rows[thread], weights = all_weights[thread];
                q.read(s.cell, s.pixels, rows);
                gather(s, space);
                space.prefetch.clear();
                if (next >= 0) out.announce(announce(s, first + next, space).pixels, space.prefetch);
                weigh(s.pixels.count, rows, space, weights);
                multiply(s.pixels.count, call.value_channels, space.count, weights.transposed(), space.values, rows,
                         &space.prefetch);
                out.for_vectors(s.pixels, [rows, shares = space.shares](Index i, Index c, T* x, Index n) {
                    store(x, load(rows[i] + c) * shares[i], n);
                });
            });
        });
    }

protected:
    Index cells_in_chunk() const { return ceil_div(chunk - 1, strips_per_cell) + 1; }
    std::vector<Index> cells_of(Index first, Index count) const {
        return numbers(first / strips_per_cell, (first + count - 1) / strips_per_cell + 1);
    }

    // Calls work(first strip, count) for chunks of at most `most` strips, with their queries, keys and values staged.
    template <class Work>
    void for_chunks(Index most, Work work) {
        for (Index first = 0, staged = 0; first < strips;) {
            if (first == staged) staged = k.planar || v.planar ? stage_keys(first) : strips;
            const Index count = std::min(most, staged - first);
            if (q.planar) q.stage(cells_of(first, count));
            work(first, count);
            first += count;
        }
    }

    Strip strip(Index task) const {
        const uint32_t cell = uint32_t(task) / uint32_t(strips_per_cell), image = cell / uint32_t(cells.per_image);
        const Index first = (task - cell * strips_per_cell) * STRIP;
        const Box box = cells.at(image, cell - image * cells.per_image);
        return {{box, first, std::min(STRIP, box.count() - first)}, image, cell, routes + cell * call.kappa};
    }

    // A relevant key block of the strip, and its number in the batch.
    Box block(const Strip& s, Index slot) const { return blocks.at(s.image, s.route[slot]); }
    Index number(const Strip& s, Index slot) const { return s.image * blocks.per_image + s.route[slot]; }

    // Packs the strip's keys and values, unless they are those of this thread's last strip.
    void gather(const Strip& s, Workspace& space) const {
        if (space.image == s.image && std::equal(s.route, s.route + call.kappa, space.route)) return;
        space.image = s.image, space.route = s.route, space.count = 0;
        for (Index slot = 0; slot < call.kappa; slot++) {
            const Box box = block(s, slot);
            k.read(number(s, slot), box, space.keys.from(space.count));
            v.read(number(s, slot), box, space.values.from(space.count));
            space.count += box.count();
        }
        if (call.euclidean)
            squared_norms(space.count, call.channels, space.keys, call.bias_scale() * LOG2_E, space.biases[0]);
        else
            std::fill_n(space.biases[0], space.count, 0.f);
        for (Index slot = 0, first = 0; mask && slot < call.kappa; first += block(s, slot++).count()) {
            Pixels(block(s, slot)).for_runs(call.keys, [&](Index place, Index pixel, Index run) {
                for (Index key = first + place; run--; key++) {
                    if (mask[pixel++]) continue;
                    std::fill_n(space.keys[key], space.keys.stride, 0.f);  // 0 · NaN would be NaN
                    std::fill_n(space.values[key], space.values.stride, 0.f);
                    space.biases[0][key] = -INF;
                }
            });
        }
    }

    // Lists what the next strip will read and the cache is unlikely to hold, and returns that strip.
    Strip announce(const Strip& s, Index next, Workspace& space) const {
        const Strip ahead = strip(next);
        for (Index slot = 0; slot < std::min<Index>(call.kappa, 32); slot++) {
            if (std::count(s.route, s.route + call.kappa, ahead.route[slot])) continue;
            k.announce(number(ahead, slot), block(ahead, slot), space.prefetch);
            v.announce(number(ahead, slot), block(ahead, slot), space.prefetch);
        }
        if (ahead.pixels.count > 0) q.announce(ahead.cell, ahead.pixels, space.prefetch);
        return ahead;
    }

    // The softmax over the gathered keys, for each of the rows of `queries`, is weights (keys, queries) · space.shares.
    void weigh(Index count, Rows queries, Workspace& space, Rows weights) const {
        const Index keys = space.count;
        const float *biases = space.biases[0], scale = call.product_scale() * LOG2_E;
        // From the lowest finite number, so that a query whose keys are all masked gets weights of 0.
        alignas(64) float tops[STRIP];
        std::fill_n(tops, STRIP, std::numeric_limits<float>::lowest());
        transpose(count, call.channels, queries, space.columns);
        multiply(keys, count, call.channels, space.keys.plain(), space.columns, weights, &space.prefetch,
                 [=, tops = tops](auto& sums, Index row, Index column) {
                     for_columns(sums, [&](auto each_row, int j) {
                         Floats top = load(tops + column + j * LANES);
                         each_row([&](Floats& x, int i) { top = max(x = x * scale + biases[row + i], top); });
                         store(tops + column + j * LANES, top);
                     });
                 });
        for_column_groups(count, [&](auto group, Index first) {
            constexpr int vectors = decltype(group)::value;
            Floats top[vectors], sums[vectors] = {};
            UNROLL for (int i = 0; i < vectors; i++) top[i] = load(tops + first + i * LANES);
            float* x = weights[0] + first;
            for (Index j = keys, stride = weights.stride; j--; x += stride) {
                UNROLL for (int i = 0; i < vectors; i++) {
                    const Floats weight = exp2_negative(load(x + i * LANES) - top[i]);
                    store(x + i * LANES, weight);
                    sums[i] += weight;
                }
            }
            for (int i = 0; i < vectors; i++) store(space.shares + first + i * LANES, sums[i] == 0 ? 0 : 1.f / sums[i]);
        });
    }

private:
    // For each thread, what the backward pass keeps of its strips should stay in the cache. With few channels there is
    // so little arithmetic for each weight that it has to be the second-level cache.
    // Staged queries and incoming gradients are a second copy, so there are half as many.
    Index chunk_size() const {
        constexpr Index BYTES = 3 << 20, NARROW_BYTES = 512 << 10, NARROW = 32;
        const Index floats =
            most_queries * (call.channels + call.value_channels) + 2 * most_keys * padded(most_queries);
        const Index bytes = widest <= NARROW ? NARROW_BYTES : call.planar_q ? BYTES / 2 : BYTES;
        return std::min(strips, call.threads * std::max<Index>(3, bytes / (floats * sizeof(float))));
    }

    // Stages the key blocks of as many strips from `first` on as there is room for, and returns the strip after them.
    Index stage_keys(Index first) {
        std::vector<char> listed(call.batch * blocks.per_image);
        std::vector<Index> needed;
        for (; first < strips; first++) {
            const Strip s = strip(first);
            const Index before = needed.size();
            for (Index slot = 0; slot < call.kappa; slot++) {
                if (!std::exchange(listed[number(s, slot)], true)) needed.push_back(number(s, slot));
            }
            if (Index(needed.size()) <= kept_blocks) continue;
            needed.resize(before);
            break;
        }
        std::sort(needed.begin(), needed.end());
        k.stage(needed), v.stage(needed);
        return first;
    }
};
