/* Implements matrix products in int16, which x86 multiplies twice as fast as float32. Each input row is scaled to a
 * norm of INT16_ROW_NORM, and networks/bandnet/layout.py scales each column of the weights to twice that at most. So,
 * by the Cauchy-Schwarz inequality, no sum overflows 32 bits. */
#ifndef KPFCP_BANDNET_INT16_H
#define KPFCP_BANDNET_INT16_H
#include "../kernels.h"
#include "panels.h"

#ifdef INTRINSIC
enum { MAX_DEPTH = 2 * MAX_BAND_WIDTH };

/* Multiplies a's and b's int16 values, and adds the two products in each 32-bit lane to `sum`. */
INLINE ivec add_pair_products(ivec sum, ivec a, ivec b) {
#if LANES == 16 /* This is assembly, so that the compiler uses VNNI nowhere else. */
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
#else
    sum = (ivec)_mm256_add_epi32((__m256i)sum, _mm256_madd_epi16((__m256i)a, (__m256i)b));
    __asm__("" : "+x"(sum)); /* Without this barrier, GCC regroups the sums and spills them. */
#endif
    return sum;
}

/* Quantises four rows to int16. `row_scales` receives the factor that turns each back into floats. */
INLINE void quantise_rows(int16_t *out, float *row_scales, const float *x, int x_stride, int depth) {
    vec squares[4] = {{0}};
    float inverse[4];
    for (int k = 0; k < depth; k += LANES)
        FOR_FOUR_ROWS squares[r] += AT(x + r * x_stride + k) * AT(x + r * x_stride + k);
    FOR_FOUR_ROWS {
        const float norm = __builtin_sqrtf(sum_lanes_pairwise(squares[r]) + 1e-30f);
        inverse[r] = INT16_ROW_NORM / norm, row_scales[r] = norm * (1.f / INT16_ROW_NORM);
    }
    for (int k = 0; k < depth; k += LANES) /* Adding 1.5 * 2^23 leaves the nearest integer in the low bits. */
        FOR_FOUR_ROWS *(vec16 *)(out + r * MAX_DEPTH + k) =
            __builtin_convertvector((ivec)(AT(x + r * x_stride + k) * inverse[r] + 12582912.f), vec16);
}

INLINE void matmul_int16_tile(Output out, const packed_pair *x, const float *row_scales, const float *weights,
                              int pairs, int width, int row, int column, const int rows, const int vectors) {
    ivec sum[8][3] = {{{0}}};
    const float *w = weights + column * pairs, *column_scales = weights + width * pairs + column;
    x += row * (MAX_DEPTH / 2);
    for (int k = 0; k < pairs; k++, x++, w += 16)
        UNROLL for (int r = 0; r < rows; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] = add_pair_products(sum[r][v], (ivec)AT(w + v * LANES / 16 * 16 * pairs + v * LANES % 16),
                                              x[r * (MAX_DEPTH / 2)] + (ivec){0});
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            AT(out.data + (row + r) * out.stride + column + v * LANES) =
                AT(out.initial + (row + r) * out.initial_stride + column + v * LANES) +
                __builtin_convertvector(sum[r][v], vec) * (AT(column_scales + v * LANES) * row_scales[row + r]);
}

/* Computes what `matmul_panels` does. The weights are panels of int16 pairs, followed by each column's scale. */
static void matmul_int16(Output out, const float *x, int x_stride, const float *weights, int count, int depth,
                         int width) {
    int16_t rows[BANDS * MAX_DEPTH] ALIGNED;
    float row_scales[BANDS];
    for (int row = 0; row < count; row += 4)
        quantise_rows(rows + row * MAX_DEPTH, row_scales + row, x + row * x_stride, x_stride, depth);
    int column = 0;
#define PANELS(panels)                                                                                               \
    for (; column + 16 * panels <= width; column += 16 * panels)                                                     \
        for (int row = 0; row < count; row += LANES / 2)                                                             \
    matmul_int16_tile(out, (const packed_pair *)rows, row_scales, weights, depth / 2, width, row, column, LANES / 2, \
                      panels * 16 / LANES)
#if LANES == 16
    if (width % 48 == 0) PANELS(3);
    PANELS(2);
#endif
    PANELS(1);
#undef PANELS
}
#endif
#endif
