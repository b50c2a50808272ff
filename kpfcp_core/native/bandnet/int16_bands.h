/* Implements matrix products in int16 with a band in each lane, as int8.h does in int8. int16.h has a channel in each.
 *
 * A *pair* is two consecutive channels in 32 bits. Each band is scaled to a norm of INT16_BAND_NORM, and
 * networks/bandnet/int16.py scales each output's weights so that none exceeds that, and their norm is eight times that
 * at most. So a weight plus an activation fits 16 bits, and by the Cauchy-Schwarz inequality a whole sum fits 32. */
#ifndef KPFCP_BANDNET_INT16_BANDS_H
#define KPFCP_BANDNET_INT16_BANDS_H
#include "int16.h"

#ifdef INTRINSIC
/* Channel c of band b is about scales[b] times half c % 2 of pairs[c / 2][b]. */
typedef struct __attribute__((may_alias)) {
    float scales[BANDS];
    uint32_t corrections[BANDS], pairs[][BANDS];
} Int16Bands;

/* A matrix is stored in panels of four outputs. */
typedef struct __attribute__((may_alias)) {
    float scales[4], biases[4];
    uint32_t corrections[4], pairs[][4];
} Int16Panel;

/* Adds x0 w0 + x1 w1 to `sum`, for pairs.
 *
 * Without VNNI, multipliers are scarcer than adders. So AVX2 takes (x0 + w1)(x1 + w0) instead (Winograd, 1968). That is
 * too much by x0 x1 + w0 w1. The sums of those are known beforehand, and a sum starts from a band's and an output's
 * `corrections`, which are their negatives. It may wrap around on its way, and still ends right. */
enum { NEEDS_CORRECTIONS = LANES == 8 };
INLINE uvec add_four_products(uvec sum, uvec x0, uvec x1, uvec w0, uvec w1) {
#if LANES == 8 /* This is assembly, because GCC otherwise interleaves the products and spills the sums. */
    uvec a, b;
    __asm__ volatile("vpaddw %3, %6, %1; vpaddw %4, %5, %2; vpmaddwd %1, %2, %1; vpaddd %1, %0, %0"
                     : "+x"(sum), "=&x"(a), "=&x"(b)
                     : "x"(x0), "x"(x1), "x"(w0), "x"(w1));
    return sum;
#else
    return (uvec)add_pair_products(add_pair_products((ivec)sum, (ivec)x0, (ivec)w0), (ivec)x1, (ivec)w1);
#endif
}

/* Quantises x (width, bands). With `normalise`, it applies layer norm first, without gain or bias. */
INLINE void quantise_bands_int16(Int16Bands *out, const float *x, int width, const int normalise) {
    for (int band = 0; band < BANDS; band += LANES, x += LANES) {
        vec mean = {0}, sums[4] = {{0}}, squares[4] = {{0}};
        if (normalise) {
            for (int c = 0; c < width; c += 4) FOR_FOUR_ROWS sums[r] += AT(x + (c + r) * BANDS);
            mean = ((sums[0] + sums[1]) + (sums[2] + sums[3])) * (1.f / width);
        }
        for (int c = 0; c < width; c += 4)
            FOR_FOUR_ROWS squares[r] += (AT(x + (c + r) * BANDS) - mean) * (AT(x + (c + r) * BANDS) - mean);
        const vec energy = (squares[0] + squares[1]) + (squares[2] + squares[3]);
        const vec step = vsqrt(energy + 1e-30f) * (1.f / INT16_BAND_NORM), inverse = 1.f / step;
        AT(out->scales + band) = step;
        if (normalise) AT(out->scales + band) /= vsqrt(energy * (1.f / width) + 1e-5f);
        ivec excess = {0};
        for (int c = 0; c < width; c += 4) {
            uvec rounded[4]; /* Adding 1.5 * 2^23 leaves the nearest integer in the low bits. */
            FOR_FOUR_ROWS rounded[r] = (uvec)((AT(x + (c + r) * BANDS) - mean) * inverse + 12582912.f);
            const uvec x0 = (rounded[0] & 0xffff) | rounded[1] << 16, x1 = (rounded[2] & 0xffff) | rounded[3] << 16;
            AT(&out->pairs[c / 2][band]) = (vec)x0, AT(&out->pairs[c / 2 + 1][band]) = (vec)x1;
            if (NEEDS_CORRECTIONS) excess = add_pair_products(excess, (ivec)x0, (ivec)x1);
        }
        AT(out->corrections + band) = (vec)(-(uvec)excess);
    }
}

/* Computes four outputs for two vectors of bands. */
INLINE void matmul_int16_bands_tile(float *out, const float *initial, const Int16Bands *x, const Int16Panel *panel,
                                    int depth, int band) {
#define FOR_TILE_SUMS FOR_FOUR_ROWS UNROLL for (int v = 0, at = band; v < 2; v++, at += LANES)
    uvec sums[4][2];
    FOR_TILE_SUMS sums[r][v] = (uvec)AT(x->corrections + at) + panel->corrections[r] * NEEDS_CORRECTIONS;
    for (ptrdiff_t k = 0; k < depth / 2; k += 2)
        FOR_TILE_SUMS sums[r][v] =
            add_four_products(sums[r][v], (uvec)AT(&x->pairs[k][at]), (uvec)AT(&x->pairs[k + 1][at]),
                              panel->pairs[k][r] + (uvec){0}, panel->pairs[k + 1][r] + (uvec){0});
    FOR_TILE_SUMS {
        vec result = __builtin_convertvector((ivec)sums[r][v], vec) * AT(x->scales + at) * panel->scales[r];
        result += panel->biases[r];
        if (initial) result += AT(initial + r * BANDS + at);
        AT(out + r * BANDS + at) = result;
    }
#undef FOR_TILE_SUMS
}

/* Applies the next linear layer to x (depth, bands). out (outputs, bands) receives the result, plus `initial` unless
 * that is NULL. It is never inlined, so that it rounds alike wherever it is called. */
__attribute__((noinline)) static void linear_int16(float *out, const float *initial, const Int16Bands *x, int depth,
                                                   int outputs, const float **weights) {
    for (int at = 0; at < outputs * BANDS; at += 4 * BANDS) {
        const Int16Panel *panel = (const Int16Panel *)take_weights(weights, count_int16_weights(depth, 4));
        for (int band = 0; band < BANDS; band += 2 * LANES)
            if (initial) matmul_int16_bands_tile(out + at, initial + at, x, panel, depth, band);
            else matmul_int16_bands_tile(out + at, NULL, x, panel, depth, band);
    }
}
#endif
#endif
