/* Implements matrix products in bfloat16 (bf16) for training. Processors with AVX512-BF16 multiply it twice as fast as
 * float32. Two consecutive terms of a sum are packed into 32 bits. */
#ifndef KPFCP_BANDNET_BF16_H
#define KPFCP_BANDNET_BF16_H
#include "../kernels.h"
#include "panels.h"

#if LANES == 16
/* A bf16 value is the upper half of a float32. */
INLINE uvec round_to_bf16(const float *x) { return ((uvec)AT(x) + 0x8000) >> 16; }

INLINE void matmul_bf16_tile(Output out, Rows a, Panels b, int pairs, int row, int column, const int vectors) {
    vec sum[8][3];
    const float *x = a.data + row * a.row_stride, *w = b.data + column / 16 * b.panel_stride;
    UNROLL for (int r = 0; r < 8; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[r][v] = AT(out.initial + (row + r) * out.initial_stride + column + v * 16);
    for (int k = 0; k < pairs; k++, x += a.column_stride, w += b.row_stride)
        UNROLL for (int r = 0; r < 8; r++)
            UNROLL for (int v = 0; v < vectors; v++) /* Assembly keeps the compiler from using BF16 elsewhere. */
                __asm__("vdpbf16ps %2, %1, %0" : "+v"(sum[r][v])
                        : "v"(AT(w + v * b.panel_stride)),
                          "v"(*(const packed_pair *)(x + r * a.row_stride) + (ivec){0}));
    UNROLL for (int r = 0; r < 8; r++)
        UNROLL for (int v = 0; v < vectors; v++) AT(out.data + (row + r) * out.stride + column + v * 16) = sum[r][v];
}

INLINE void matmul_pairs(Output out, Rows a, Panels b, int count, int pairs, int width) {
    int column = 0;
    for (; width % 48 == 0 && column < width; column += 48)
        for (int row = 0; row < count; row += 8) matmul_bf16_tile(out, a, b, pairs, row, column, 3);
    for (; column + 32 <= width; column += 32)
        for (int row = 0; row < count; row += 8) matmul_bf16_tile(out, a, b, pairs, row, column, 2);
    if (column < width)
        for (int row = 0; row < count; row += 8) matmul_bf16_tile(out, a, b, pairs, row, column, 1);
}

/* Computes what `matmul_panels` does. The weights are panels of bf16 pairs. */
static void matmul_bf16(Output out, const float *x, int x_stride, const float *weights, int count, int depth,
                        int width) {
    enum { ROW_PAIRS = 2 * MAX_BAND_WIDTH + 8 }; /* With a power of two, the rows would share a cache set. */
    float rows[BANDS * ROW_PAIRS] ALIGNED;
    for (int row = 0; row < count; row++)
        for (int k = 0; k < depth; k += 16)
            *(vec16 *)(rows + row * ROW_PAIRS + k / 2) =
                __builtin_convertvector(round_to_bf16(x + row * x_stride + k), vec16);
    matmul_pairs(out, (Rows){rows, ROW_PAIRS, 1}, (Panels){weights, depth * 8, 16}, count, depth / 2, width);
}

/* Rounds the rows to bf16, and packs each with the next, in panels. */
INLINE void pack_row_pairs(float *out, const float *x, int x_stride, int count, int width) {
    for (int c = 0; c < width; c += 16)
        for (int row = 0; row < count; row += 2, out += 16)
            AT(out) = (vec)(round_to_bf16(x + row * x_stride + c) | round_to_bf16(x + (row + 1) * x_stride + c) << 16);
}

/* Computes out (height, width) += a^T b, where a and b have `count` rows. */
static void add_outer_products_bf16(float *out, const float *a, int a_stride, int height, const float *b, int b_stride,
                                    int width, int count) {
    float left[BANDS * 8] ALIGNED, right[BANDS * MAX_BAND_WIDTH] ALIGNED;
    pack_row_pairs(right, b, b_stride, count, width);
    for (int row = 0; row < height; row += 16, out += 16 * width) {
        pack_row_pairs(left, a + row, a_stride, count, 16);
        matmul_pairs((Output){out, width, out, width}, (Rows){left, 1, 16}, (Panels){right, count * 8, 16}, 16,
                     count / 2, width);
    }
}
#endif
#endif
