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
    using Base::blocks, Base::call, Base::k, Base::most_keys, Base::most_queries, Base::q, Base::strips, Base::widest;
    using typename Base::Strip, typename Base::Workspace;

    // For each thread: what the strips keep should stay in the cache. With few channels there is so little arithmetic
    // for each weight that it has to be the second-level cache.
    static constexpr Index CHUNK_BYTES = 3 << 20, NARROW_CHUNK_BYTES = 512 << 10, NARROW = 32;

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

    Images<const T> d_out;
    Images<T> d_q;
    Images<float> d_k, d_v;  // summed over many cells, so float32 for any T
    Index chunk;
    Scratch queries, incoming, weights, d_products;  // kept for each strip of the chunk
    Scratch owed;                                    // for each key, the sum of its d_products over a strip

public:
    Gradients(const Base& attention, const T* d_out, T* d_q, float* d_k, float* d_v)
        : Base(attention),
          d_out{d_out, call.width, call.value_channels},
          d_q{d_q, call.width, call.channels},
          d_k{d_k, call.key_width, call.channels},
          d_v{d_v, call.key_width, call.value_channels},
          chunk(chunk_size()),
          queries(chunk * most_queries, call.channels),
          incoming(chunk * most_queries, call.value_channels),
          weights(chunk * most_keys, most_queries),
          d_products(chunk * most_keys, most_queries),
          owed(chunk, most_keys) {}

    void run() {
        const Index key_pixels = call.batch * call.key_height * call.key_width,
                    block_count = call.batch * blocks.per_image;
        prefer_huge_pages(d_q.data, call.batch * call.height * call.width * call.channels * sizeof(T));
        prefer_huge_pages(d_k.data, key_pixels * call.channels * sizeof(float));
        prefer_huge_pages(d_v.data, key_pixels * call.value_channels * sizeof(float));
        auto spaces = per_thread<Workspace>(call.threads, *this);
        auto all_rows = per_thread<Scratch>(call.threads, std::max(most_queries, blocks.largest()), widest);
        // Each pixel's total of `owed`, for the Euclidean bias's gradient; and the blocks that have been written.
        std::vector<float> totals(call.euclidean ? block_count * blocks.largest() : 0);
        std::vector<char> written(block_count);
        const Side sides[] = {{d_products, queries, d_k}, {weights, incoming, d_v}};
        std::vector<Use> uses;
        std::vector<Index> starts;

        for (Index first = 0; first < strips; first += chunk) {
            Index count = std::min(chunk, strips - first);
            parallel_for(count, call.threads, [&](Index place, Index next, int thread) {
                differentiate(first + place, next < 0 ? -1 : first + next, place, spaces[thread], all_rows[thread]);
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
                if (task % 2) return;
                for (const Use* use = begin; use < end && call.euclidean; use++) {
                    float* total = &totals[use->block * blocks.largest()];
                    for (Index j = 0, n = blocks[use->block].size(); j < n; j++)
                        total[j] += owed[use->strip][use->first_key + j];
                }
            });
            for (const Use& use : uses) written[use.block] = true;
        }
        parallel_for(block_count, call.threads, [&](Index block, Index, int thread) {
            if (!written[block])
                d_k.clear(blocks[block]), d_v.clear(blocks[block]);
            else if (call.euclidean)
                add_bias_gradient(blocks[block], &totals[block * blocks.largest()], all_rows[thread]);
        });
    }

private:
    Index chunk_size() const {
        Index floats = most_queries * (call.channels + call.value_channels) + 2 * most_keys * padded(most_queries);
        Index bytes = widest <= NARROW ? NARROW_CHUNK_BYTES : CHUNK_BYTES;
        return std::min(strips, call.threads * std::max<Index>(3, bytes / (floats * sizeof(float))));
    }

    void differentiate(Index task, Index next, Index place, Workspace& space, Rows rows) const {
        Strip s = this->strip(task);
        const Index count = s.pixels.count;
        if (count <= 0) return;
        Rows query_rows = queries.from(place * most_queries), incoming_rows = incoming.from(place * most_queries);
        Rows weight = weights.from(place * most_keys), d_product = d_products.from(place * most_keys);
        q.read(s.pixels, query_rows), d_out.read(s.pixels, incoming_rows);
        this->gather(s, space);
        this->announce(s, next, space, q, d_out, d_q);
        this->weigh(count, query_rows, space, weight);

        const Index keys = space.count;
        transpose(count, call.value_channels, incoming_rows, space.columns);
        multiply(keys, count, call.value_channels, space.values.plain(), space.columns, d_product, &space.prefetch);
        through_softmax(count, keys, space.shares, weight, d_product, owed[place]);
        multiply(count, call.channels, keys, d_product.transposed(), space.keys, rows, &space.prefetch);
        d_q.write(s.pixels, rows);
    }

    // Normalises the weights, and turns their gradient into that of the products. Lanes past `count` come out as zero,
    // since their incoming gradient is.
    void through_softmax(Index count, Index keys, const float* shares, Rows weight, Rows gradient, float* sums) const {
        const float product_scale = call.product_scale();
        std::fill_n(sums, keys, 0.f);
        for_column_groups(count, [=](auto group, Index first) {
            constexpr int vectors = decltype(group)::value;
            Floats means[vectors] = {}, share[vectors];
            for (Index j = 0; j < keys; j++) {
                UNROLL for (int i = 0; i < vectors; i++) {
                    means[i] += load(weight[j] + first + i * LANES) * load(gradient[j] + first + i * LANES);
                }
            }
            for (int i = 0; i < vectors; i++) share[i] = load(shares + first + i * LANES), means[i] *= share[i];
            for (Index j = 0; j < keys; j++) {
                Floats sum{};
                UNROLL for (int i = 0; i < vectors; i++) {
                    float *w = weight[j] + first + i * LANES, *g = gradient[j] + first + i * LANES;
                    Floats normalised = load(w) * share[i], product = (load(g) - means[i]) * normalised * product_scale;
                    store(w, normalised), store(g, product);
                    sum += product;
                }
                sums[j] += sum_lanes(sum);
            }
        });
    }

    // Lists the chunk's uses by key block. Block i's are those from starts[i] to starts[i + 1].
    void invert_routes(Index first, Index count, std::vector<Use>& uses, std::vector<Index>& starts) const {
        uses.clear(), starts.clear();
        for (Index place = 0; place < count; place++) {
            Strip s = this->strip(first + place);
            for (Index slot = 0, key = 0; slot < call.kappa && s.pixels.count > 0;
                 key += this->block(s, slot++).size()) {
                uses.push_back({s.image * blocks.per_image + s.route[slot], place, key, s.pixels.count});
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
        Square square = blocks[begin->block];
        if (written)
            side.gradient.read(square, sums);
        else
            std::fill_n(sums.data, square.size() * sums.stride, 0.f);
        for (const Use* use = begin; use < end; use++) {
            prefetch.clear();
            use + 1 < end ? announce_use(use[1], side, prefetch) : announce_next();
            Strided left = side.factors.from(use->strip * most_keys + use->first_key).plain();
            Rows right = side.per_query.from(use->strip * most_queries);
            multiply<true>(square.size(), side.gradient.channels, use->queries, left, right, sums, &prefetch);
        }
        side.gradient.write(square, sums);
    }

    void add_bias_gradient(Square square, const float* totals, Rows keys) const {
        k.read(square, keys);
        d_k.for_vectors(square, [=](Index i, Index c, float* x, Index n) {
            store(x, load(x, n) - load(keys[i] + c) * totals[i], n);
        });
    }
};
