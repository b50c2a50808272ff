/* Vector arithmetic for every kernel. The including file defines LANES and picks the target. */
#define INLINE static inline __attribute__((always_inline))
#define ALIGNED __attribute__((aligned(64)))
#define UNROLL _Pragma("GCC unroll 24")

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t ivec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* The vector that starts at a float. */
#define AT(pointer) (*(vec *)(pointer))

INLINE vec splat(float x) { return x - (vec){0}; }

#ifdef INTRINSIC
INLINE vec vmin(vec a, vec b) { return INTRINSIC(min_ps)(a, b); }
INLINE vec vmax(vec a, vec b) { return INTRINSIC(max_ps)(a, b); }
#else
INLINE vec choose(ivec mask, vec a, vec b) { return (vec)((mask & (ivec)a) | (~mask & (ivec)b)); }
INLINE vec vmin(vec a, vec b) { return choose(a < b, a, b); }
INLINE vec vmax(vec a, vec b) { return choose(a > b, a, b); }
#endif

INLINE float lane_sum(vec a) {
    float sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += a[lane];
    return sum;
}

/* exp(x) = 2^n exp(r), with |r| <= ln(2) / 2 and Taylor's series; relative error about 2e-7. */
INLINE vec vexp(vec x) {
    x = vmin(vmax(x, splat(-80.f)), splat(80.f));
    vec shifted = x * 1.44269504f + 12582912.f; /* 1.5 * 2^23 leaves n in the low bits */
    vec r = x - (shifted - 12582912.f) * 0.69314718f;
    vec series = r * (1.f / 720) + 1.f / 120;
    series = ((((series * r + 1.f / 24) * r + 1.f / 6) * r + 0.5f) * r + 1.f) * r + 1.f;
    return series * (vec)((((ivec)shifted + 127) & 255) << 23);
}

INLINE vec vsigmoid(vec x) { return 1.f / (1.f + vexp(-x)); }
INLINE vec vtanh(vec x) { return 1.f - 2.f / (1.f + vexp(x + x)); }
INLINE vec prelu(vec x, float slope) { return vmax(x, (vec){0}) + vmin(x, (vec){0}) * slope; }
