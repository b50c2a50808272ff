/* Implements matrix products in int8. Activations are (channels, bands), with a band in each lane.
 *
 * A *quad* is four consecutive channels in 32 bits. Its first two channels belong to one *half* of a sum, and its last
 * two to the other. AVX2 gains from int8 only if it adds up each half in 16 bits. So each half of a band is scaled to a
 * fixed norm at most, and networks/bandnet/int8.py scales each half of an output's weights to 32,767 over that norm.
 * By the Cauchy-Schwarz inequality a half's sum then fits, and every instruction set computes the same integers. */
#ifndef KPFCP_BANDNET_INT8_H
#define KPFCP_BANDNET_INT8_H
#include "../kernels.h"
#include "int8_products.h"
#include "panels.h"

/* Channel c of band b is about scales[b] times byte c % 4 of quads[c / 4][b], less INT8_OFFSET. */
typedef struct __attribute__((may_alias)) {
    float scales[BANDS];
    uint32_t quads[][BANDS];
} Quantised;

/* A matrix is stored in panels of four outputs. `half_sums` holds the sum of each half's weights, as two int16. */
typedef struct __attribute__((may_alias)) {
    float scales[4], biases[4];
    uint32_t half_sums[4], quads[][4];
} Int8Panel;

#define ROUNDING_SHIFT 12582912.f /* Adding 1.5 * 2^23 leaves the nearest integer plus 0x4b400000 in a float's bits. */
enum { REMAINDER_STEPS = 44 };    /* So 64 remainders of half a step have a norm within INT8_NORM_LIMIT. */

/* Packs four vectors of integers, each plus ROUNDING_SHIFT, into a vector of quads. */
INLINE void store_quads(uint32_t *out, const vec shifted[4]) {
    uvec quads = (uvec){0} + (0x80808080u - 0x4b400000u * 0x01010101u);
    FOR_FOUR_ROWS quads += (uvec)shifted[r] << 8 * r;
    if (!INT8_OFFSET) quads ^= 0x80808080u;
    AT(out) = (vec)quads;
}

/* Quantises x (width, bands). With `normalise`, it applies layer norm first, without gain or bias. Otherwise
 * `remainder` receives what rounding lost, in finer steps. */
INLINE void quantise_bands(Quantised *out, Quantised *remainder, const float *x, int width, const int normalise) {
    /* Rounding moves a half of at most 64 channels by a norm of 4 at most. The rest allows for the floats' errors. */
    const float norm_limit = (normalise ? INT8_LAYER_NORM_LIMIT : INT8_NORM_LIMIT) - 4.01f;
    for (int band = 0; band < BANDS; band += LANES, x += LANES) {
        vec mean = {0}, sums[4] = {{0}}, squares[4] = {{0}}, peaks[4] = {{0}};
        if (normalise) {
            for (int c = 0; c < width; c += 4) FOR_FOUR_ROWS sums[r] += AT(x + (c + r) * BANDS);
            mean = ((sums[0] + sums[1]) + (sums[2] + sums[3])) * (1.f / width);
        }
        for (int c = 0; c < width; c += 4)
            FOR_FOUR_ROWS {
                const vec centred = AT(x + (c + r) * BANDS) - mean;
                squares[r] += centred * centred;
                peaks[r] = vmax(peaks[r], (vec)((uvec)centred & 0x7fffffff));
            }
        const vec first = squares[0] + squares[1], second = squares[2] + squares[3];
        const vec peak = vmax(vmax(peaks[0], peaks[1]), vmax(peaks[2], peaks[3]));
        const vec step = vmax(vsqrt(vmax(first, second) + 1e-30f) * (1.f / norm_limit), peak * (1.f / 127));
        const vec inverse = 1.f / step;
        AT(out->scales + band) = step;
        if (normalise) AT(out->scales + band) /= vsqrt((first + second) * (1.f / width) + 1e-5f);
        else AT(remainder->scales + band) = step * (1.f / REMAINDER_STEPS);
        for (int c = 0; c < width; c += 4) {
            vec shifted[4], lost[4];
            FOR_FOUR_ROWS {
                const vec scaled = (AT(x + (c + r) * BANDS) - mean) * inverse;
                shifted[r] = scaled + ROUNDING_SHIFT;
                lost[r] = (scaled - (shifted[r] - ROUNDING_SHIFT)) * (float)REMAINDER_STEPS + ROUNDING_SHIFT;
            }
            store_quads(&out->quads[c / 4][band], shifted);
            if (!normalise) store_quads(&remainder->quads[c / 4][band], lost);
        }
    }
}

INLINE void matmul_int8_tile(float *out, const float *initial, const Quantised *x, const Int8Panel *panel, int depth,
                             int band) {
    Int8Sum sums[4][INT8_TILE_VECTORS];
    FOR_FOUR_ROWS UNROLL for (int v = 0; v < INT8_TILE_VECTORS; v++) sums[r][v] = start_sum(panel->half_sums[r]);
    for (ptrdiff_t group = 0; group < depth / 4; group += 4)
        UNROLL for (ptrdiff_t k = group; k < group + 4; k++)
            FOR_FOUR_ROWS UNROLL for (int v = 0; v < INT8_TILE_VECTORS; v++)
                sums[r][v] = add_quad_products(sums[r][v], (uvec)AT(&x->quads[k][band + v * LANES]),
                                               panel->quads[k][r] + (uvec){0});
    vec band_scales[INT8_TILE_VECTORS];
    UNROLL for (int v = 0; v < INT8_TILE_VECTORS; v++) band_scales[v] = AT(x->scales + band + v * LANES);
    FOR_FOUR_ROWS {
        const vec scale = splat(panel->scales[r]), bias = splat(panel->biases[r]);
        UNROLL for (int v = 0, at = r * BANDS + band; v < INT8_TILE_VECTORS; v++, at += LANES) {
            vec result = __builtin_convertvector(finish_sum(sums[r][v]), vec) * band_scales[v] * scale + bias;
            if (initial) result += AT(initial + at);
            AT(out + at) = result;
        }
    }
}

/* Applies the next linear layer to x (depth, bands). out (outputs, bands) receives the result, plus `initial` unless
 * that is NULL. It is never inlined, so that it rounds alike wherever it is called. */
__attribute__((noinline)) static void linear_int8(float *out, const float *initial, const Quantised *x, int depth,
                                                  int outputs, const float **weights) {
    for (int at = 0; at < outputs * BANDS; at += 4 * BANDS) {
        const Int8Panel *panel = (const Int8Panel *)take_weights(weights, count_int8_weights(depth, 4));
        for (int band = 0; band < BANDS; band += INT8_TILE_VECTORS * LANES)
            if (initial) matmul_int8_tile(out + at, initial + at, x, panel, depth, band);
            else matmul_int8_tile(out + at, NULL, x, panel, depth, band);
    }
}

/* Adds a square linear layer of x to `out` in two products: of x's bytes, which it leaves in `quantised`, and of what
 * their rounding lost. So the weights hold half of the bias. */
static void add_linear_in_two_parts(float *out, Quantised *quantised, const float *x, int width, const float *weights) {
    float remainder[MAX_QUANTISED_FLOATS] ALIGNED;
    const float *again = weights;
    quantise_bands(quantised, (Quantised *)remainder, x, width, 0);
    linear_int8(out, out, quantised, width, width, &weights);
    linear_int8(out, out, (Quantised *)remainder, width, width, &again);
}
#endif
