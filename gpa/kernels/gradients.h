// Phase 2, backward, a chunk of strips at a time.
//
// First each strip makes its weights again and finishes its queries' gradient. Then the key blocks are dealt out to
// the threads, and each goes through the chunk's strips in order and adds what they owe its blocks. No two threads
// write to one place, so the result is the same for any number of threads, and no product is computed twice.
#pragma once
#include <numeric>

#include "attend.h"

template <class T>
class Gradients : public Attention<T> {
    using Base = Attention<T>;
    using Base::blocks, Base::call, Base::chunk;
    using typename Base::Strip, typename Base::Workspace, typename Base::Operands;

    // What each strip of the chunk keeps for its key blocks.
    struct Kept : Operands {
        std::vector<const float*> incoming;
        Scratch d_products, d_biases;  // the second is each key's sum of the first
        explicit Kept(const Gradients& g)
            : Operands(g),
              incoming(g.most_queries),
              d_products(g.most_keys, g.most_queries),
              d_biases(1, g.most_keys) {}
    };

    // The keys' or the values' gradient: the sum over strips of factors (keys, queries) · rows (queries, channels).
    enum Side { KEYS, VALUES };

    struct Block {
        Index owner = 0, uses = 0;  // in this chunk
        Index last_strip = 0;       // of all that use it
    };

    Input<T> d_out;
    Images<T> d_q;
    Images<float> d_k, d_v;  // summed over many cells, so float32 for any T
    std::vector<Kept> kept;
    std::vector<Block> key_blocks;
    std::vector<float> totals;  // of d_biases so far, for each block's keys

public:
    Gradients(const Call& call, const T* q, const T* k, const T* v, const int64_t* routes, const bool* mask,
              const T* d_out, T* d_q, float* d_k, float* d_v)
        : Base(call, q, k, v, routes, mask),
          d_out(call, d_out, call.value_channels, call.planar_d_out, this->cells, this->cells_in_chunk()),
          d_q{d_q, call.queries, call.channels},
          d_k{d_k, call.keys, call.channels},
          d_v{d_v, call.keys, call.value_channels},
          kept(per_thread<Kept>(chunk, *this)),
          key_blocks(call.batch * blocks.per_image),
          totals(call.euclidean ? key_blocks.size() * blocks.largest() : 0) {}

    void run() {
        d_q.clear(call), d_k.clear(call), d_v.clear(call);
        for_uses(0, this->strips, [](Index task, Block& block) { block.last_strip = task; });
        auto spaces = per_thread<Workspace>(call.threads, *this);
        auto targets = per_thread<std::vector<float*>>(call.threads, blocks.largest());
        const Index owners = call.threads / std::gcd(call.threads, 2);  // each has a task for either side
        this->for_chunks(chunk, [&](Index first, Index count) {
            d_out.stage(this->cells_of(first, count));
            parallel_for(count, call.threads, [&](Index place, Index next, int thread) {
                differentiate(first + place, next < 0 ? -1 : first + next, kept[place], spaces[thread]);
            });
            deal_blocks(first, count, owners);
            parallel_for(2 * owners, call.threads, [&](Index task, Index, int thread) {
                const Side side = task < owners ? KEYS : VALUES;
                Prefetch& prefetch = spaces[thread].prefetch;
                for (Index place = 0; place < count; place++) {
                    prefetch.clear();
                    if (place + 1 < count)
                        announce_blocks(side, task % owners, first + place + 1, kept[place + 1], prefetch);
                    add_to_blocks(side, task % owners, first + place, kept[place], targets[thread].data(), prefetch);
                }
            });
        });
    }

private:
    void differentiate(Index task, Index next, Kept& own, Workspace& space) const {
        const Strip s = this->strip(task);
        const Index count = s.pixels.count;
        if (count <= 0) return;
        space.prefetch.clear();
        if (next >= 0) {
            const Strip ahead = this->announce(s, next, space);
            if (ahead.pixels.count > 0) d_out.announce(ahead.cell, ahead.pixels, space.prefetch);
            d_q.announce(ahead.pixels, space.prefetch);
        }
        this->gather(s, own, space.biases[0]);
        this->weigh(count, own, space);

        d_out.list(s.cell, s.pixels, own.incoming.data());
        transpose(count, call.value_channels, Listed{own.incoming.data()}, space.columns);
        alignas(64) float means[Base::STRIP] = {};
        const Rows weights = own.weights, d_products = own.d_products;
        const Listed keys{own.keys.data()}, values{own.values.data()};
        multiply(own.key_count, count, call.value_channels, values, space.columns, d_products, &space.prefetch,
                 [=, means = means](auto& sums, Index row, Index column) {
                     for_columns(sums, [&](auto each_row, int j) {
                         Floats mean = load(means + column + j * LANES);
                         each_row([&](Floats& x, int i) { mean += x * load(weights[row + i] + column + j * LANES); });
                         store(means + column + j * LANES, mean);
                     });
                 });
        through_softmax(count, own.key_count, space.shares, means, weights, d_products, own.d_biases[0]);
        multiply(count, call.channels, own.key_count, d_products.transposed(), keys, space.sums, &space.prefetch);
        d_q.write(s.pixels, space.sums);
    }

    // Normalises the weights, and turns their gradient into that of the products. Lanes past `count` come out as zero,
    // since their incoming gradient is.
    void through_softmax(Index count, Index keys, const float* shares, const float* means, Rows weights, Rows gradient,
                         float* d_biases) const {
        const float scale = call.product_scale();
        const bool euclidean = call.euclidean;
        for_column_groups(count, [=](auto group, Index first) {
            constexpr int vectors = decltype(group)::value;
            Floats share[vectors], mean[vectors];
            UNROLL for (int i = 0; i < vectors; i++) {
                share[i] = load(shares + first + i * LANES);
                mean[i] = load(means + first + i * LANES) * share[i];
            }
            for (Index start = 0; start < keys; start += LANES) {
                Floats sums[LANES] = {};
                for (Index j = start; j < std::min(keys, start + LANES); j++) {
                    Floats sum{};
                    UNROLL for (int i = 0; i < vectors; i++) {
                        float *w = weights[j] + first + i * LANES, *g = gradient[j] + first + i * LANES;
                        const Floats weight = load(w) * share[i], product = (load(g) - mean[i]) * scale * weight;
                        store(w, weight), store(g, product);
                        sum += product;
                    }
                    sums[j - start] = sum;
                }
                if (euclidean) store(d_biases + start, sum_each(sums) + (first ? load(d_biases + start) : Floats{}));
            }
        });
    }

    // Calls visit(strip, block) for each key block that each of these strips uses.
    template <class Visit>
    void for_uses(Index first, Index count, Visit visit) {
        for (Index task = first; task < first + count; task++) {
            const Strip s = this->strip(task);
            for (Index slot = 0; slot < call.kappa && s.pixels.count > 0; slot++)
                visit(task, key_blocks[this->number(s, slot)]);
        }
    }

    // Gives each key block of the chunk to the owner with the fewest uses so far.
    void deal_blocks(Index first, Index count, Index owners) {
        std::vector<Index> loads(owners);
        for_uses(first, count, [](Index, Block& block) { block.uses++; });
        for_uses(first, count, [&](Index, Block& block) {
            if (!block.uses) return;
            block.owner = std::min_element(loads.begin(), loads.end()) - loads.begin();
            loads[block.owner] += std::exchange(block.uses, 0);
        });
    }

    // Lists what `add_to_blocks` will need for this strip, and did not for the one before.
    void announce_blocks(Side side, Index owner, Index task, const Kept& own, Prefetch& prefetch) const {
        const Strip s = this->strip(task), before = this->strip(task - 1);
        if (s.pixels.count <= 0) return;
        (side == KEYS ? this->q : d_out).announce(s.cell, s.pixels, prefetch);
        const Rows factors = side == KEYS ? own.d_products : own.weights;
        for (Index slot = 0, key = 0; slot < call.kappa; key += this->block(s, slot++).count()) {
            if (key_blocks[this->number(s, slot)].owner != owner) continue;
            const Box box = this->block(s, slot);
            prefetch.add(factors[key], box.count() * factors.stride * sizeof(float));
            if (!std::count(before.route, before.route + call.kappa, s.route[slot]))
                (side == KEYS ? d_k : d_v).announce(box, prefetch);
        }
    }

    // Adds what a strip owes to those of its key blocks that are this owner's. `targets` has room for a block's rows.
    void add_to_blocks(Side side, Index owner, Index task, const Kept& own, float** targets, Prefetch& prefetch) {
        const Strip s = this->strip(task);
        if (s.pixels.count <= 0) return;
        const Images<float>& gradient = side == KEYS ? d_k : d_v;
        const Rows factors = side == KEYS ? own.d_products : own.weights;
        const Listed rows{side == KEYS ? own.queries.data() : own.incoming.data()};
        for (Index slot = 0, key = 0; slot < call.kappa; key += this->block(s, slot++).count()) {
            const Index number = this->number(s, slot);
            if (key_blocks[number].owner != owner) continue;
            const Box box = this->block(s, slot);
            gradient.list(box, targets);
            multiply<true>(box.count(), gradient.channels, s.pixels.count, factors.from(key), rows,
                           Listed{targets, gradient.channels}, &prefetch);
            if (side == VALUES || !call.euclidean) continue;

            // The bias −scale·‖k‖² passes its gradient on once, at the block's last use, while its keys are at hand.
            float* total = &totals[number * blocks.largest()];
            for (Index j = 0; j < box.count(); j++) total[j] += own.d_biases[0][key + j];
            if (task != key_blocks[number].last_strip) continue;
            d_k.for_vectors(box, [total, keys = &own.keys[key]](Index j, Index c, float* x, Index n) {
                store(x, load(x, n) - total[j] * load(keys[j] + c), n);
            });
            std::fill_n(total, box.count(), 0.f);  // a route may name the block again
        }
    }
};
