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
        Scratch columns, biases;          // biases are in units of log 2, and −∞ for a masked key
        Scratch sums;                     // a strip's rows of a result
        alignas(64) float shares[STRIP];  // 1 / each query's sum of weights
        Prefetch prefetch;
        explicit Workspace(const Attention& a)
            : columns(padded(a.widest), a.most_queries), biases(1, a.most_keys), sums(a.most_queries, a.widest) {}
    };

    // A strip's rows of the inputs, and its weights.
    struct Operands {
        std::vector<const float*> queries, keys, values;
        Index key_count = 0;  // of real keys: partial blocks are not padded
        Scratch weights;
        explicit Operands(const Attention& a)
            : queries(a.most_queries), keys(a.most_keys), values(a.most_keys), weights(a.most_keys, a.most_queries) {}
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
    const std::vector<float> zeros;  // stands in for a masked key and its value, since 0 · NaN would be NaN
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
          zeros(padded(widest)),
          q(call, q, call.channels, call.planar_q, cells, cells_in_chunk()),
          k(call, k, call.channels, call.planar_k, blocks, kept_blocks),
          v(call, v, call.value_channels, call.planar_v, blocks, kept_blocks) {
        auto outside = [&](int64_t block) { return block < 0 || block >= blocks.per_image; };
        if (std::any_of(routes, routes + call.batch * cells.per_image * call.kappa, outside))
            throw std::out_of_range("");
    }

    void forward(T* result) {
        const Images<T> out{result, call.queries, call.value_channels};
        out.clear(call);
        auto spaces = per_thread<Workspace>(call.threads, *this);
        auto all_operands = per_thread<Operands>(call.threads, *this);
        for_chunks(q.is_staged() ? chunk : strips, [&](Index first, Index count) {
            parallel_for(count, call.threads, [&](Index place, Index next, int thread) {
                const Strip s = strip(first + place);
                if (s.pixels.count <= 0) return;
                Workspace& space = spaces[thread];
                Operands& operands = all_operands[thread];
                space.prefetch.clear();
                if (next >= 0) out.announce(announce(s, first + next, space).pixels, space.prefetch);
                gather(s, operands, space.biases[0]);
                weigh(s.pixels.count, operands, space);
                const Rows sums = space.sums;
                multiply(s.pixels.count, call.value_channels, operands.key_count, operands.weights.transposed(),
                         Listed{operands.values.data()}, sums, &space.prefetch);
                out.for_vectors(s.pixels, [sums, shares = space.shares](Index i, Index c, T* x, Index n) {
                    store(x, load(sums[i] + c) * shares[i], n);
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
            if (first == staged) staged = k.is_staged() || v.is_staged() ? stage_keys(first) : strips;
            const Index count = std::min(most - first % most, staged - first);
            q.stage(cells_of(first, count));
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

    // Lists the strip's queries, keys and values, and computes each key's bias.
    void gather(const Strip& s, Operands& operands, float* biases) const {
        const float **keys = operands.keys.data(), **values = operands.values.data();
        q.list(s.cell, s.pixels, operands.queries.data());
        Index count = 0;
        for (Index slot = 0; slot < call.kappa; slot++) {
            const Pixels pixels = block(s, slot);
            k.list(number(s, slot), pixels, keys + count);
            v.list(number(s, slot), pixels, values + count);
            pixels.for_runs(call.keys, [&](Index place, Index pixel, Index run) {
                for (Index i = 0; mask && i < run; i++) {
                    if (!mask[pixel + i]) keys[count + place + i] = values[count + place + i] = zeros.data();
                }
            });
            count += pixels.count;
        }
        operands.key_count = count;
        if (call.euclidean)
            squared_norms(count, call.channels, Listed{keys}, call.bias_scale() * LOG2_E, biases);
        else
            std::fill_n(biases, count, 0.f);
        for (Index key = 0; mask && key < count; key++) {
            if (keys[key] == zeros.data()) biases[key] = -INF;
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

    // The softmax over the gathered keys, for each of `count` queries, is weights (keys, queries) · space.shares.
    void weigh(Index count, const Operands& operands, Workspace& space) const {
        const Index keys = operands.key_count;
        const Rows weights = operands.weights;
        const float *biases = space.biases[0], scale = call.product_scale() * LOG2_E;
        // From the lowest finite number, so that a query whose keys are all masked gets weights of 0.
        alignas(64) float tops[STRIP];
        std::fill_n(tops, STRIP, std::numeric_limits<float>::lowest());
        transpose(count, call.channels, Listed{operands.queries.data()}, space.columns);
        multiply(keys, count, call.channels, Listed{operands.keys.data()}, space.columns, weights, &space.prefetch,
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
    // A power of two of strips tends to be whole rows of cells, which are staged in long runs of each plane.
    Index chunk_size() const {
        constexpr Index BYTES = 3 << 20, NARROW_BYTES = 512 << 10, NARROW = 32;
        const Index floats =
            most_queries * (call.channels + call.value_channels) + 2 * most_keys * padded(most_queries);
        const Index fitting = (widest <= NARROW ? NARROW_BYTES : BYTES) / (floats * sizeof(float));
        Index each = 2;
        while (2 * each <= fitting) each *= 2;
        return std::min(strips, call.threads * each);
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
