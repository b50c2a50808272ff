/* Holds the only part of the int8 products that differs between instruction sets. int8.h explains quads and halves.
 *
 * `start_sum` begins a sum in each lane, `add_quad_products` adds four products to it, and `finish_sum` returns it in
 * 32 bits. x86 multiplies unsigned bytes by signed ones. So there the activations are stored plus INT8_OFFSET, and a
 * sum starts from minus that times its weights' sum. A 16-bit sum may wrap around on its way, and still ends right. */
#ifndef KPFCP_BANDNET_INT8_PRODUCTS_H
#define KPFCP_BANDNET_INT8_PRODUCTS_H
#include "../common/vector.h"

#if defined(VNNI_PRODUCTS) /* The including file names the intrinsic. */
enum { INT8_OFFSET = 128, INT8_TILE_VECTORS = 2 };
typedef ivec Int8Sum;
INLINE Int8Sum start_sum(uint32_t half_sums) {
    return -INT8_OFFSET * ((int16_t)half_sums + (int16_t)(half_sums >> 16)) + (ivec){0};
}
INLINE Int8Sum add_quad_products(Int8Sum sum, uvec x, uvec weights) { return (ivec)VNNI_PRODUCTS(sum, x, weights); }
INLINE ivec finish_sum(Int8Sum sum) { return sum; }

#elif defined(__aarch64__) && defined(__ARM_FEATURE_DOTPROD)
#include <arm_neon.h>
enum { INT8_OFFSET = 0, INT8_TILE_VECTORS = 4 };
typedef int32x4_t Int8Sum;
INLINE Int8Sum start_sum(uint32_t half_sums) { return vdupq_n_s32(0); }
INLINE Int8Sum add_quad_products(Int8Sum sum, uvec x, uvec weights) {
    return vdotq_s32(sum, (int8x16_t)x, (int8x16_t)weights);
}
INLINE ivec finish_sum(Int8Sum sum) { return (ivec)sum; }

#elif defined(__aarch64__) /* Each of a quad's channels has its own 16-bit sum, which is a part of a half. */
#include <arm_neon.h>
enum { INT8_OFFSET = 0, INT8_TILE_VECTORS = 2 };
typedef struct { int16x8_t low, high; } Int8Sum;
INLINE Int8Sum start_sum(uint32_t half_sums) { return (Int8Sum){vdupq_n_s16(0), vdupq_n_s16(0)}; }
INLINE Int8Sum add_quad_products(Int8Sum sum, uvec x, uvec weights) {
    return (Int8Sum){vmlal_s8(sum.low, vget_low_s8((int8x16_t)x), vget_low_s8((int8x16_t)weights)),
                     vmlal_high_s8(sum.high, (int8x16_t)x, (int8x16_t)weights)};
}
INLINE ivec finish_sum(Int8Sum sum) { return (ivec)vpaddq_s32(vpaddlq_s16(sum.low), vpaddlq_s16(sum.high)); }

#else
enum { INT8_OFFSET = 128, INT8_TILE_VECTORS = 2 };
typedef uint16_t Int8Sum __attribute__((vector_size(4 * LANES)));
INLINE Int8Sum start_sum(uint32_t half_sums) { return -(Int8Sum)(half_sums + (uvec){0}) * (uint16_t)INT8_OFFSET; }

#if LANES == 8 && defined(INTRINSIC)
/* The instruction saturates the sum of two products, which the weights prevent: see INT8_PAIR_SUM. */
INLINE Int8Sum add_quad_products(Int8Sum sum, uvec x, uvec weights) {
    sum += (Int8Sum)_mm256_maddubs_epi16((__m256i)x, (__m256i)weights);
    __asm__("" : "+x"(sum)); /* Without this barrier, GCC regroups the sums and spills them. */
    return sum;
}
INLINE ivec finish_sum(Int8Sum sum) { return (ivec)_mm256_madd_epi16((__m256i)sum, _mm256_set1_epi16(1)); }
#else
INLINE Int8Sum add_quad_products(Int8Sum sum, uvec x, uvec weights) {
    typedef int16_t Signed __attribute__((vector_size(4 * LANES)));
    const Int8Sum even = (Int8Sum)((Signed)((Int8Sum)weights << 8) >> 8), odd = (Int8Sum)((Signed)weights >> 8);
    return sum + ((Int8Sum)x & 255) * even + ((Int8Sum)x >> 8) * odd;
}
INLINE ivec finish_sum(Int8Sum sum) { return ((ivec)((uvec)sum << 16) >> 16) + ((ivec)sum >> 16); }
#endif
#endif
#endif
