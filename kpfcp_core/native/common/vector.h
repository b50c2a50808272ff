/* Defines `vec`, a SIMD vector of LANES floats, and the arithmetic and activation functions on it. */
#ifndef KPFCP_COMMON_VECTOR_H
#define KPFCP_COMMON_VECTOR_H
#include <stddef.h>
#include <stdint.h>

#ifndef LANES /* Each file in isa/ sets its own. The default lets an editor parse a header alone. */
#define LANES 4
#endif

#define INLINE static inline __attribute__((always_inline))
#define ALIGNED __attribute__((aligned(64)))
#define UNROLL _Pragma("GCC unroll 24")

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t ivec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint32_t uvec __attribute__((vector_size(4 * LANES)));
typedef int16_t vec16 __attribute__((vector_size(2 * LANES), aligned(2), may_alias));
typedef int32_t packed_pair __attribute__((may_alias)); /* It holds two int16 or two bf16 values. */

/* Reads or writes the vector that starts at a float, which need not be aligned. */
#define AT(pointer) (*(vec *)(pointer))

INLINE vec splat(float x) { return x - (vec){0}; }

#ifdef INTRINSIC
#include <immintrin.h>
INLINE vec vmin(vec a, vec b) { return INTRINSIC(min_ps)(a, b); }
INLINE vec vmax(vec a, vec b) { return INTRINSIC(max_ps)(a, b); }
#else
INLINE vec select_lanes(ivec mask, vec a, vec b) { return (vec)((mask & (ivec)a) | (~mask & (ivec)b)); }
INLINE vec vmin(vec a, vec b) { return select_lanes(a < b, a, b); }
INLINE vec vmax(vec a, vec b) { return select_lanes(a > b, a, b); }
#endif

INLINE vec vsqrt(vec a) {
    UNROLL for (int lane = 0; lane < LANES; lane++) a[lane] = __builtin_sqrtf(a[lane]);
    return a;
}

INLINE float sum_lanes(vec a) {
    float sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += a[lane];
    return sum;
}

/* Computes exp(x) as 2^n exp(r), with |r| <= ln(2) / 2 and Taylor's series. The relative error is about 2e-7. */
INLINE vec vexp(vec x) {
    x = vmin(vmax(x, splat(-80.f)), splat(80.f));
    vec shifted = x * 1.44269504f + 12582912.f; /* Adding 1.5 * 2^23 leaves n in the low bits. */
    vec r = x - (shifted - 12582912.f) * 0.69314718f;
    vec series = r * (1.f / 720) + 1.f / 120;
    series = ((((series * r + 1.f / 24) * r + 1.f / 6) * r + 0.5f) * r + 1.f) * r + 1.f;
    return series * (vec)((((ivec)shifted + 127) & 255) << 23);
}

INLINE vec vsigmoid(vec x) { return 1.f / (1.f + vexp(-x)); }
INLINE vec vtanh(vec x) { return 1.f - 2.f / (1.f + vexp(x + x)); }
INLINE vec prelu(vec x, float slope) { return vmax(x, (vec){0}) + vmin(x, (vec){0}) * slope; }

/* Computes exp(scale x) by a fitted quartic, in two thirds of the instructions of `vexp`. The relative error is 3e-6.
 * The result is clamped to 2^-40 and 2^40, where a sigmoid or a tanh is flat. */
INLINE vec fast_exp(vec x, const float scale) {
    x = vmin(vmax(x * (scale * 1.44269504f), splat(-40.f)), splat(40.f));
    const vec shifted = x + 12582912.f, r = x - (shifted - 12582912.f);
    const vec series = (((r * 0.00957010f + 0.05591786f) * r + 0.24024745f) * r + 0.69312181f) * r + 0.99999926f;
    return (vec)((uvec)series + ((uvec)shifted << 23));
}

INLINE vec fast_sigmoid(vec x) { return 1.f / (1.f + fast_exp(x, -1)); }
INLINE vec fast_tanh(vec x) { return 1.f - 2.f / (1.f + fast_exp(x, 2)); }

/* Computes sigmoid(gate) tanh(x) with one division. */
INLINE vec gated_tanh(vec gate, vec x) {
    const vec exp_2x = fast_exp(x, 2);
    return (exp_2x - 1.f) / ((exp_2x + 1.f) * (1.f + fast_exp(gate, -1)));
}

/* Computes log(x) as n log(2) + 2 atanh((m - 1) / (m + 1)), with m from sqrt(1/2) to sqrt(2). x is not denormal. */
INLINE vec vlog(vec x) {
    const ivec shifted = (ivec)x - 0x3f3504f3;
    const vec m = (vec)((shifted & 0x007fffff) + 0x3f3504f3), r = (m - 1.f) / (m + 1.f), q = r * r;
    const vec series = (((q * (2.f / 9) + 2.f / 7) * q + 2.f / 5) * q + 2.f / 3) * q + 2.f;
    return __builtin_convertvector(shifted >> 23, vec) * 0.69314718f + r * series;
}

/* ZIP interleaves the lower (`first` = 0) or upper (LANES / 2) halves of two vectors. */
#define PAIRS_4(i) i, i + LANES, i + 1, i + 1 + LANES
#define PAIRS_8(i) PAIRS_4(i), PAIRS_4(i + 2)
#define PAIRS_16(i) PAIRS_8(i), PAIRS_8(i + 4)
#define PAIRS_OF(lanes, i) PAIRS_##lanes(i)
#define PAIRS(lanes, i) PAIRS_OF(lanes, i)
#ifdef __clang__
#define ZIP(a, b, first) __builtin_shufflevector(a, b, PAIRS(LANES, first))
#else
#define ZIP(a, b, first) __builtin_shuffle(a, b, (ivec){PAIRS(LANES, first)})
#endif

/* Transposes a square of LANES vectors in place. */
INLINE void transpose(vec *square) {
    UNROLL for (int size = 1; size < LANES; size *= 2) {
        vec next[LANES];
        UNROLL for (int i = 0; i < LANES / 2; i++) {
            next[2 * i] = ZIP(square[i], square[i + LANES / 2], 0);
            next[2 * i + 1] = ZIP(square[i], square[i + LANES / 2], LANES / 2);
        }
        UNROLL for (int i = 0; i < LANES; i++) square[i] = next[i];
    }
}

/* Adds up the lanes as a tree, which is faster than `sum_lanes` but rounds differently. */
INLINE float sum_lanes_pairwise(vec a) {
    typedef float quad __attribute__((vector_size(16)));
    union {
        vec whole;
        quad quads[LANES / 4];
    } u = {a};
    UNROLL for (int half = LANES / 8; half; half /= 2)
        UNROLL for (int i = 0; i < half; i++) u.quads[i] += u.quads[i + half];
    return (u.quads[0][0] + u.quads[0][2]) + (u.quads[0][1] + u.quads[0][3]);
}
#endif
