// Vectors of the widest kind that this build's instruction set has, in GCC's and Clang's portable notation.
#pragma once
#include <cstdint>
#include <cstring>
#include <limits>
#include <utility>
#ifdef __AVX2__
#include <immintrin.h>
#endif

// A register tile of TILE_ROWS × TILE_VECTORS sums leaves room for one row of the right operand and one broadcast.
#if defined(__AVX512F__)
constexpr int LANES = 16, TILE_ROWS = 6, TILE_VECTORS = 4;
#elif defined(__AVX2__)
constexpr int LANES = 8, TILE_ROWS = 6, TILE_VECTORS = 2;
#else
constexpr int LANES = 4, TILE_ROWS = 4, TILE_VECTORS = 2;
#endif

#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define UNROLL _Pragma("GCC unroll 16")

using Index = int64_t;
using Floats = float __attribute__((vector_size(4 * LANES)));
using Ints = int32_t __attribute__((vector_size(4 * LANES)));
using Words = uint32_t __attribute__((vector_size(4 * LANES)));
using HalfWords = uint16_t __attribute__((vector_size(2 * LANES)));
struct BFloat16 {
    uint16_t bits;
};

constexpr float LOG2_E = 1.44269504089f, INF = std::numeric_limits<float>::infinity();

constexpr Index ceil_div(Index n, Index d) { return (n + d - 1) / d; }
constexpr Index padded(Index n) { return ceil_div(n, LANES) * LANES; }

INLINE Floats splat(float x) {  // without arithmetic, which could change the bits of a pair of bfloat16 numbers
    uint32_t bits;
    std::memcpy(&bits, &x, sizeof bits);
    return (Floats)(Words{} | bits);
}
INLINE Floats max(Floats a, Floats b) { return a > b ? a : b; }

// The first `count` lanes alone. A masked instruction is many times faster than a copy of variable length.
#if defined(__AVX512F__)
INLINE Floats load_part(const float* from, Index count) { return _mm512_maskz_loadu_ps((1u << count) - 1, from); }
INLINE void store_part(float* to, Floats x, Index count) { _mm512_mask_storeu_ps(to, (1u << count) - 1, x); }
#elif defined(__AVX2__)
INLINE __m256i first_lanes(Index count) { return (__m256i)(Ints{0, 1, 2, 3, 4, 5, 6, 7} < int32_t(count)); }
INLINE Floats load_part(const float* from, Index count) { return _mm256_maskload_ps(from, first_lanes(count)); }
INLINE void store_part(float* to, Floats x, Index count) { _mm256_maskstore_ps(to, first_lanes(count), x); }
#else
INLINE Floats load_part(const float* from, Index count) {
    Floats x{};
    std::memcpy(&x, from, count * sizeof *from);
    return x;
}
INLINE void store_part(float* to, Floats x, Index count) { std::memcpy(to, &x, count * sizeof *to); }
#endif

// With a count below LANES these touch only that many numbers; the other lanes load as zero.
INLINE Floats load(const float* from, Index count = LANES) {
    if (count < LANES) return load_part(from, count);
    Floats x;
    std::memcpy(&x, from, sizeof x);
    return x;
}
INLINE Floats load(const BFloat16* from, Index count = LANES) {
    HalfWords x{};
    count >= LANES ? std::memcpy(&x, from, sizeof x) : std::memcpy(&x, from, count * sizeof *from);
    return (Floats)(__builtin_convertvector(x, Words) << 16);
}
INLINE void store(float* to, Floats x, Index count = LANES) {
    count < LANES ? store_part(to, x, count) : (void)std::memcpy(to, &x, sizeof x);
}
INLINE void store(BFloat16* to, Floats x, Index count = LANES) {
    Words bits = (Words)x, nearest_even = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
    HalfWords y = __builtin_convertvector(x == x ? nearest_even : Words{} + 0x7fc0, HalfWords);
    count >= LANES ? std::memcpy(to, &y, sizeof y) : std::memcpy(to, &y, count * sizeof *to);
}

// sum += a · b. AVX-512 can broadcast a from memory within the one instruction, which compilers seldom choose.
// AddressSanitizer would not see that read.
INLINE void add_product(Floats& sum, const float& a, Floats b) {
#if defined(__AVX512F__) && !defined(__SANITIZE_ADDRESS__)
    Floats copy = sum;  // GCC would keep an array in memory if one of its entries were an operand
    asm("vfmadd231ps %1%{1to16%}, %2, %0" : "+v"(copy) : "m"(a), "v"(b));
    sum = copy;
#elif defined(__AVX2__) && !defined(__AVX512F__)
    sum = _mm256_fmadd_ps(_mm256_set1_ps(a), b, sum);
#else
    sum += a * b;
#endif
}

// The two ways to add a·b to a sum. In the second each lane of a and b holds two bfloat16 numbers, and both count.
struct FloatProducts {
    static INLINE void add(Floats& sum, Floats a, Floats b) {
#ifdef __AVX2__
        // Left to itself, GCC moves a full tile's sums between registers and spills some.
        Floats copy = sum;
        asm("vfmadd231ps %2, %1, %0" : "+v"(copy) : "v"(a), "v"(b));
        sum = copy;
#else
        sum += a * b;
#endif
    }
};
struct PairProducts {
    static INLINE void add(Floats& sum, Floats a, Floats b) {
#if defined(__AVX512F__) && (__GNUC__ >= 10 || __clang_major__ >= 9)
        asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));  // the caller has checked that the CPU has it
#else
        sum += (Floats)((Words)a & 0xffff0000) * (Floats)((Words)b & 0xffff0000);
        sum += (Floats)((Words)a << 16) * (Floats)((Words)b << 16);
#endif
    }
};

// The lanes of one half of a, alternating with those of b.
template <int HALF, int... LANE>
INLINE Floats interleave(Floats a, Floats b, std::integer_sequence<int, LANE...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, (LANE % 2 * LANES + HALF * LANES / 2 + LANE / 2)...);
#else
    return __builtin_shuffle(a, b, Ints{(LANE % 2 * LANES + HALF * LANES / 2 + LANE / 2)...});
#endif
}
template <int HALF>
INLINE Floats interleave(Floats a, Floats b) {
    return interleave<HALF>(a, b, std::make_integer_sequence<int, LANES>{});
}

INLINE void transpose(Floats (&rows)[LANES]) {
    UNROLL for (int round = 1; round < LANES; round *= 2) {
        Floats next[LANES];
        UNROLL for (int i = 0; i < LANES / 2; i++) {
            next[2 * i] = interleave<0>(rows[i], rows[i + LANES / 2]);
            next[2 * i + 1] = interleave<1>(rows[i], rows[i + LANES / 2]);
        }
        UNROLL for (int i = 0; i < LANES; i++) rows[i] = next[i];
    }
}

INLINE float sum_lanes(Floats x) {
    UNROLL for (int round = 1; round < LANES; round *= 2) x = interleave<0>(x, x) + interleave<1>(x, x);
    return x[0];
}
// Lane i is the sum of the lanes of x[i]. It uses x up.
INLINE Floats sum_each(Floats (&x)[LANES]) {
    UNROLL for (int half = LANES / 2; half; half /= 2) {
        UNROLL for (int i = 0; i < half; i++) x[i] =
            interleave<0>(x[i], x[i + half]) + interleave<1>(x[i], x[i + half]);
    }
    return x[0];
}
INLINE float max_lanes(Floats x) {
    UNROLL for (int round = 1; round < LANES; round *= 2) x = max(interleave<0>(x, x), interleave<1>(x, x));
    return x[0];
}

INLINE bool all_lanes(Ints comparison) {
#if defined(__AVX512F__)
    return _mm512_movepi32_mask((__m512i)comparison) == 0xffff;
#elif defined(__AVX2__)
    return _mm256_movemask_ps((__m256)comparison) == 0xff;
#else
    return comparison[0] & comparison[1] & comparison[2] & comparison[3];
#endif
}

// 2^x for x ≤ 0, to float32's precision. NaN stays NaN. Below 2^−64 it is 0, so that no denormal numbers arise.
INLINE Floats exp2_negative(Floats x) {
#if defined(__AVX512F__)
    Floats f = _mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC), p = splat(1.8671301e-3f);
    for (float c : {9.0170305e-3f, 5.5799913e-2f, 2.4016445e-1f, 6.9315131e-1f, 1.f}) p = p * f + c;
    return _mm512_maskz_scalef_ps(_mm512_cmp_ps_mask(x, splat(-64.f), _CMP_NLT_UQ), p, x);
#else
    constexpr float ROUNDER = 12582912.f + 127;  // adding it leaves round(x) + 127, the exponent field, in the low bits
    Floats shifted = x + ROUNDER, f = x - (shifted - ROUNDER);
    Floats p = splat(1.5353362e-4f);
    for (float c : {1.3398874e-3f, 9.6184374e-3f, 5.5503325e-2f, 2.4022648e-1f, 6.9314720e-1f, 1.f}) p = p * f + c;
    return x < -64.f ? Floats{} : p * (Floats)((Words)shifted << 23);
#endif
}

// log₂ x for normal x > 0, from the series of artanh around the nearest power of two.
INLINE Floats log2_positive(Floats x) {
    Words offset = (Words)x - 0x3f3504f3;  // √½
    Floats mantissa = (Floats)((Words)x - (offset & 0xff800000)), t = (mantissa - 1.f) / (mantissa + 1.f), u = t * t;
    Floats series = (((u * (1.f / 9) + 1.f / 7) * u + 1.f / 5) * u + 1.f / 3) * u + 1.f;
    return __builtin_convertvector((Ints)offset >> 23, Floats) + t * series * (2 * LOG2_E);
}
