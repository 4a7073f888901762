// Phase 2, backward, a chunk of strips at a time.
//
// First each strip makes its weights again and finishes its queries' gradient. Then the routes are inverted, and each
// key block sums what the chunk's strips owe it, in their order. No two threads write to one place, so the result is
// the same for any number of threads, and no product is computed twice.
#pragma once
#include <tuple>

#include "attend.h"

template <class T>
class Gradients : public Attention<T> {
    using Base = Attention<T>;
    using Base::blocks, Base::call, Base::chunk, Base::k, Base::mask, Base::most_keys, Base::most_queries, Base::q;
    using Base::widest;
    using typename Base::Strip, typename Base::Workspace;

    // One strip's use of one key block.
    struct Use {
        Index block, strip, first_key, queries;
        bool operator<(const Use& other) const {
            return std::tie(block, strip, first_key) < std::tie(other.block, other.strip, other.first_key);
        }
    };

    // The keys' or the values' gradient: the sum over uses of factors (keys, queries) · per_query (queries, channels).
    struct Side {
        Rows factors, per_query;
        Images<float> gradient;
    };

    Input<T> d_out;
    Images<T> d_q;
    Images<float> d_k, d_v;                          // summed over many cells, so float32 for any T
    Scratch queries, incoming, weights, d_products;  // kept for each strip of the chunk

public:
    Gradients(const Call& call, const T* q, const T* k, const T* v, const int64_t* routes, const bool* mask,
              const T* d_out, T* d_q, float* d_k, float* d_v)
        : Base(call, q, k, v, routes, mask),
          d_out(call, d_out, call.value_channels, call.planar_d_out, this->cells, this->cells_in_chunk()),
          d_q{d_q, call.queries, call.channels},
          d_k{d_k, call.keys, call.channels},
          d_v{d_v, call.keys, call.value_channels},
          queries(chunk * most_queries, call.channels),
          incoming(chunk * most_queries, call.value_channels),
          weights(chunk * most_keys, most_queries),
          d_products(chunk * most_keys, most_queries) {}

    void run() {
        const Index key_pixels = call.batch * call.keys.count(), block_count = call.batch * blocks.per_image;
        prefer_huge_pages(d_q.data, call.batch * call.queries.count() * call.channels * sizeof(T));
        prefer_huge_pages(d_k.data, key_pixels * call.channels * sizeof(float));
        prefer_huge_pages(d_v.data, key_pixels * call.value_channels * sizeof(float));
        auto spaces = per_thread<Workspace>(call.threads, *this);
        auto all_rows = per_thread<Scratch>(call.threads, std::max(most_queries, blocks.largest()), widest);
        const Scratch owed(chunk, most_keys);  // for each key, the sum of its d_products over a strip
        // Each pixel's total of `owed`, for the Euclidean bias's gradient; and the blocks that have been written.
        std::vector<float> totals(call.euclidean ? block_count * blocks.largest() : 0);
        std::vector<char> written(block_count);
        const Side sides[] = {{d_products, queries, d_k}, {weights, incoming, d_v}};
        std::vector<Use> uses;
        std::vector<Index> starts;

        this->for_chunks(chunk, [&](Index first, Index count) {
            if (d_out.planar) d_out.stage(this->cells_of(first, count));
            parallel_for(count, call.threads, [&](Index place, Index next, int thread) {
                differentiate(first + place, next < 0 ? -1 : first + next, place, spaces[thread], all_rows[thread],
                              owed[place]);
            });
            invert_routes(first, count, uses, starts);
            // Keys and values are separate tasks, which helps when every cell has picked the same few blocks.
            parallel_for(2 * Index(starts.size() - 1), call.threads, [&](Index task, Index next, int thread) {
                const Use *begin = &uses[starts[task / 2]], *end = uses.data() + starts[task / 2 + 1];
                Prefetch& prefetch = spaces[thread].prefetch;
                auto announce_next = [&] {
                    if (next < 0) return;
                    const Use& use = uses[starts[next / 2]];
                    announce_use(use, sides[next % 2], prefetch);
                    sides[next % 2].gradient.announce(blocks[use.block], prefetch);
                };
                sum_uses(begin, end, sides[task % 2], written[begin->block], all_rows[thread], prefetch, announce_next);
                if (task % 2 || !call.euclidean) return;
                float* total = &totals[begin->block * blocks.largest()];
                const Index keys = blocks[begin->block].count();
                for (const Use* use = begin; use < end; use++) {
                    for (Index j = 0; j < keys; j++) total[j] += owed[use->strip][use->first_key + j];
                }
            });
            for (const Use& use : uses) written[use.block] = true;
        });
        parallel_for(block_count, call.threads, [&](Index block, Index, int) {
            if (!written[block]) d_k.clear(blocks[block]), d_v.clear(blocks[block]);
        });
        if (call.euclidean) add_bias_gradient(written, totals.data());
    }

private:
    void differentiate(Index task, Index next, Index place, Workspace& space, Rows rows, float* owed) const {
        const Strip s = this->strip(task);
        const Index count = s.pixels.count;
        if (count <= 0) return;
        const Rows query_rows = queries.from(place * most_queries), incoming_rows = incoming.from(place * most_queries);
        const Rows weight = weights.from(place * most_keys), d_product = d_products.from(place * most_keys);
        q.read(s.cell, s.pixels, query_rows), d_out.read(s.cell, s.pixels, incoming_rows);
        this->gather(s, space);
        space.prefetch.clear();
        if (next >= 0) {
            const Strip ahead = this->announce(s, next, space);
            if (ahead.pixels.count > 0) d_out.announce(ahead.cell, ahead.pixels, space.prefetch);
            d_q.announce(ahead.pixels, space.prefetch);
        }
        this->weigh(count, query_rows, space, weight);

        // The weights stay unnormalised: each query's share goes into its incoming gradient instead.
        for (Index i = 0; i < count; i++) {
            for (Index c = 0; c < call.value_channels; c += LANES)
                store(incoming_rows[i] + c, load(incoming_rows[i] + c) * space.shares[i]);
        }
        alignas(64) float means[Base::STRIP] = {};
        const Index keys = space.count;
        transpose(count, call.value_channels, incoming_rows, space.columns);
        multiply(keys, count, call.value_channels, space.values.plain(), space.columns, d_product, &space.prefetch,
                 [=, means = means](auto& sums, Index row, Index column) {
                     for_columns(sums, [&](auto each_row, int j) {
                         Floats mean = load(means + column + j * LANES);
                         each_row([&](Floats& x, int i) { mean += x * load(weight[row + i] + column + j * LANES); });
                         store(means + column + j * LANES, mean);
                     });
                 });
        through_softmax(count, keys, space.shares, means, weight, d_product, owed);
        multiply(count, call.channels, keys, d_product.transposed(), space.keys, rows, &space.prefetch);
        d_q.write(s.pixels, rows);
    }

    // Turns the weights' gradient into that of the products. Lanes past `count` come out as zero, since their incoming
    // gradient is.
    void through_softmax(Index count, Index keys, const float* shares, const float* means, Rows weight, Rows gradient,
                         float* owed) const {
        const float scale = call.product_scale();
        const bool euclidean = call.euclidean;
        for_column_groups(count, [=](auto group, Index first) {
            constexpr int vectors = decltype(group)::value;
            Floats mean[vectors];
            UNROLL for (int i = 0; i < vectors; i++) mean[i] =
                load(means + first + i * LANES) * load(shares + first + i * LANES) * scale;
            for (Index start = 0; start < keys; start += LANES) {
                Floats sums[LANES] = {};
                for (Index j = start; j < std::min(keys, start + LANES); j++) {
                    Floats sum{};
                    UNROLL for (int i = 0; i < vectors; i++) {
                        float* g = gradient[j] + first + i * LANES;
                        const Floats product = (load(g) * scale - mean[i]) * load(weight[j] + first + i * LANES);
                        store(g, product);
                        sum += product;
                    }
                    sums[j - start] = sum;
                }
                if (euclidean) store(owed + start, sum_each(sums) + (first ? load(owed + start) : Floats{}));
            }
        });
    }

    // Lists the chunk's uses by key block. Block i's are those from starts[i] to starts[i + 1].
    void invert_routes(Index first, Index count, std::vector<Use>& uses, std::vector<Index>& starts) const {
        uses.clear(), starts.clear();
        for (Index place = 0; place < count; place++) {
            Strip s = this->strip(first + place);
            for (Index slot = 0, key = 0; slot < call.kappa && s.pixels.count > 0;
                 key += this->block(s, slot++).count()) {
                uses.push_back({this->number(s, slot), place, key, s.pixels.count});
            }
        }
        std::sort(uses.begin(), uses.end());
        for (size_t i = 0; i < uses.size(); i++) {
            if (i == 0 || uses[i].block != uses[i - 1].block) starts.push_back(i);
        }
        starts.push_back(uses.size());
    }

    void announce_use(const Use& use, const Side& side, Prefetch& prefetch) const {
        Rows factors = side.factors.from(use.strip * most_keys + use.first_key);
        prefetch.add(factors.data, blocks.largest() * factors.stride * sizeof(float));
        prefetch.add(side.per_query[use.strip * most_queries], use.queries * side.per_query.stride * sizeof(float));
    }

    // Adds the uses of one block to its gradient.
    template <class Announce>
    void sum_uses(const Use* begin, const Use* end, const Side& side, bool written, Rows sums, Prefetch& prefetch,
                  Announce announce_next) const {
        Box box = blocks[begin->block];
        if (written)
            side.gradient.read(box, sums);
        else
            std::fill_n(sums.data, box.count() * sums.stride, 0.f);
        for (const Use* use = begin; use < end; use++) {
            prefetch.clear();
            use + 1 < end ? announce_use(use[1], side, prefetch) : announce_next();
            Strided left = side.factors.from(use->strip * most_keys + use->first_key).plain();
            Rows right = side.per_query.from(use->strip * most_queries);
            multiply<true>(box.count(), side.gradient.channels, use->queries, left, right, sums, &prefetch);
        }
        side.gradient.write(box, sums);
    }

    void add_bias_gradient(const std::vector<char>& written, const float* totals) const {
        std::vector<Index> used;
        for (size_t block = 0; block < written.size(); block++) {
            if (written[block]) used.push_back(block);
        }
        k.sweep(used, [=, block = used.data(), size = blocks.largest(), to = d_k, mask = mask](
                          Index owner, Index i, Index pixel, Index c, Floats key) {
            if (mask && !mask[pixel]) return;
            float* x = to.data + pixel * to.channels + c;
            Floats sum = load(x, to.channels - c);
            add_product(sum, totals[block[owner] * size + i], -key);  // a compiler would fuse it for one layout only
            store(x, sum, to.channels - c);
        });
    }
};
