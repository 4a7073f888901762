// Phase 2, forward. A task is a strip: up to 64 queries of one cell, with that cell's relevant keys.
// Weights are held as (keys, queries), so the softmax runs down whole vectors and the keys need no transposing.
#pragma once
#include <stdexcept>

#include "images.h"

template <class T>
class Attention {
protected:
    static constexpr Index STRIP = 64;

    struct Workspace {
        Scratch keys, values, columns, norms;
        float shares[STRIP];             // 1 / each query's sum of weights
        Index count = 0;                 // of real keys: partial blocks are not padded
        const int64_t* route = nullptr;  // whose keys these are
        Index image = -1;
        Prefetch prefetch;
        explicit Workspace(const Attention& a)
            : keys(a.most_keys, a.call.channels),
              values(a.most_keys, a.call.value_channels),
              columns(padded(a.widest), a.most_queries),
              norms(1, a.most_keys) {}
    };

    struct Strip {
        Pixels pixels;  // none, in the later strips of a partial cell
        Index image;
        const int64_t* route;
    };

    const Call& call;
    Images<const T> q, k, v;
    const int64_t* routes;
    Partition cells, blocks;
    Index strips_per_cell, strips, most_queries, most_keys, widest;

public:
    Attention(const Call& call, const T* q, const T* k, const T* v, const int64_t* routes)
        : call(call),
          q{q, call.width, call.channels},
          k{k, call.key_width, call.channels},
          v{v, call.key_width, call.value_channels},
          routes(routes),
          cells(call.height, call.width, call.downsample * call.cell),
          blocks(call.key_height, call.key_width, call.downsample),
          strips_per_cell(ceil_div(cells.largest(), STRIP)),
          strips(call.batch * cells.per_image * strips_per_cell),
          most_queries(std::min(STRIP, cells.largest())),
          most_keys(call.kappa * blocks.largest()),
          widest(std::max(call.channels, call.value_channels)) {
        auto outside = [&](int64_t block) { return block < 0 || block >= blocks.per_image; };
        if (std::any_of(routes, routes + call.batch * cells.per_image * call.kappa, outside))
            throw std::out_of_range("");
    }

    void forward(T* result) const {
        Images<T> out{result, call.width, call.value_channels};
        prefer_huge_pages(result, call.batch * call.height * call.width * call.value_channels * sizeof(T));
        auto spaces = per_thread<Workspace>(call.threads, *this);
        auto all_rows = per_thread<Scratch>(call.threads, most_queries, widest);
        auto all_weights = per_thread<Scratch>(call.threads, most_keys, most_queries);
        parallel_for(strips, call.threads, [&](Index task, Index next, int thread) {
            Strip s = strip(task);
            if (s.pixels.count <= 0) return;
            Workspace& space = spaces[thread];
            Rows rows = all_rows[thread], weights = all_weights[thread];
            q.read(s.pixels, rows);
            gather(s, space);
            announce(s, next, space, q, out);
            weigh(s.pixels.count, rows, space, weights);
            multiply(s.pixels.count, call.value_channels, space.count, weights.transposed(), space.values, rows,
                     &space.prefetch);
            out.for_vectors(s.pixels, [rows, shares = space.shares](Index i, Index c, T* x, Index n) {
                store(x, load(rows[i] + c) * shares[i], n);
            });
        });
    }

protected:
    Strip strip(Index task) const {
        Index cell = task / strips_per_cell, first = task % strips_per_cell * STRIP;
        Square square = cells[cell];
        return {{square, first, std::min(STRIP, square.size() - first)},
                cell / cells.per_image,
                routes + cell * call.kappa};
    }

    Square block(const Strip& s, Index slot) const { return blocks[s.image * blocks.per_image + s.route[slot]]; }

    // Packs the strip's keys and values, unless they are those of this thread's last strip.
    void gather(const Strip& s, Workspace& space) const {
        if (space.image == s.image && std::equal(s.route, s.route + call.kappa, space.route)) return;
        space.image = s.image, space.route = s.route, space.count = 0;
        for (Index slot = 0; slot < call.kappa; slot++) {
            Square square = block(s, slot);
            k.read(square, space.keys.from(space.count));
            v.read(square, space.values.from(space.count));
            for (Index end = space.count + square.size(); space.count < end; space.count++) {
                space.norms[0][space.count] = call.euclidean ? squared_norm(space.keys[space.count], call.channels) : 0;
            }
        }
    }

    // Lists what the next strip will touch and the cache is unlikely to hold.
    template <class... PerQuery>
    void announce(const Strip& s, Index next, Workspace& space, const PerQuery&... per_query) const {
        space.prefetch.clear();
        if (next < 0) return;
        Strip ahead = strip(next);
        for (Index slot = 0; slot < std::min<Index>(call.kappa, 32); slot++) {
            if (std::count(s.route, s.route + call.kappa, ahead.route[slot])) continue;
            k.announce(block(ahead, slot), space.prefetch), v.announce(block(ahead, slot), space.prefetch);
        }
        (per_query.announce(ahead.pixels, space.prefetch), ...);
    }

    // The softmax over the gathered keys, for each of the rows of `queries`, is weights (keys, queries) · space.shares.
    void weigh(Index count, Rows queries, Workspace& space, Rows weights) const {
        transpose(count, call.channels, queries, space.columns);
        multiply(space.count, count, call.channels, space.keys.plain(), space.columns, weights, &space.prefetch);
        const float product_scale = call.product_scale() * LOG2_E, bias_scale = call.bias_scale() * LOG2_E;
        const float* norms = space.norms[0];
        const Index keys = space.count;
        for_column_groups(count, [=, &space](auto group, Index first) {
            constexpr int vectors = decltype(group)::value;
            Floats tops[vectors], sums[vectors] = {};
            std::fill_n(tops, vectors, splat(-INF));
            for (Index j = 0; j < keys; j++) {
                const float bias = norms[j] * bias_scale;
                UNROLL for (int i = 0; i < vectors; i++) {
                    float* x = weights[j] + first + i * LANES;
                    Floats logit = load(x) * product_scale + bias;
                    store(x, logit);
                    tops[i] = max(tops[i], logit);
                }
            }
            for (Index j = 0; j < keys; j++) {
                UNROLL for (int i = 0; i < vectors; i++) {
                    float* x = weights[j] + first + i * LANES;
                    Floats weight = exp2_negative(load(x) - tops[i]);
                    store(x, weight);
                    sums[i] += weight;
                }
            }
            for (int i = 0; i < vectors; i++) store(space.shares + first + i * LANES, 1.f / sums[i]);
        });
    }
};
