/* Implements float32 layers whose channels come in multiples of 16, which fill any instruction set's vectors. */
#ifndef KPFCP_BANDNET_PANELS_H
#define KPFCP_BANDNET_PANELS_H
#include "../common/layers.h"

/* A matrix in panels of 16 columns has element (k, c) at data[c / 16 * panel_stride + k * row_stride + c % 16]. Weights
 * are stored one panel after another, so that a tile reads them in order. */
typedef struct {
    const float *data;
    ptrdiff_t panel_stride, row_stride;
} Panels;

/* A product is added to `initial` and written to `data`. With initial_stride = 0, `initial` is one row of biases. */
typedef struct {
    float *data;
    ptrdiff_t stride;
    const float *initial;
    ptrdiff_t initial_stride;
} Output;

INLINE void matmul_panels_tile(Output out, Rows a, Panels b, int depth, int row, int column, const int rows,
                               const int vectors) {
    vec sum[8][4];
    const float *x = a.data + row * a.row_stride, *w = b.data + column / 16 * b.panel_stride;
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[r][v] = AT(out.initial + (row + r) * out.initial_stride + column + v * LANES);
    for (int k = 0; k < depth; k++, x += a.column_stride, w += b.row_stride)
        UNROLL for (int r = 0; r < rows; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] += AT(w + v * LANES / 16 * b.panel_stride + v * LANES % 16) * x[r * a.row_stride];
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++) AT(out.data + (row + r) * out.stride + column + v * LANES) = sum[r][v];
}

/* Computes out (count, width) = initial + a (count, depth) b (depth, width). `count` is a multiple of 8. */
INLINE void matmul_panels(Output out, Rows a, Panels b, int count, int depth, int width) {
    int column = 0;
#define PANELS(panels, rows)                                     \
    for (; column + 16 * panels <= width; column += 16 * panels) \
        for (int row = 0; row < count; row += rows)              \
    matmul_panels_tile(out, a, b, depth, row, column, rows, panels * 16 / LANES)
#if LANES == 16
    if (width == 48) PANELS(3, 8);
    PANELS(2, 8);
#endif
    PANELS(1, LANES / 2);
#undef PANELS
}

/* Applies the next linear layer. Where rows overlap (x_stride < depth), that is a convolution. */
INLINE void linear_panels(float *out, const float *x, int x_stride, int count, int depth, int width,
                          const float **weights) {
    const Panels matrix = {take_weights(weights, depth * width), depth * 16, 16};
    matmul_panels((Output){out, width, take_weights(weights, width), 0}, (Rows){x, x_stride, 1}, matrix, count, depth,
                  width);
}

/* Each addition along a row waits for the one before, so four rows are interleaved. */
#define FOR_FOUR_ROWS UNROLL for (int r = 0; r < 4; r++)

/* Applies layer norm, without gain or bias, to each row. `count` is a multiple of 4. */
INLINE void layer_norm(float *out, int out_stride, const float *x, int count, int width) {
    for (int i = 0; i < count; i += 4, x += 4 * width, out += 4 * out_stride) {
        vec sum[4] = {{0}}, squares[4] = {{0}};
        float mean[4], scale[4];
        for (int c = 0; c < width; c += LANES) FOR_FOUR_ROWS sum[r] += AT(x + r * width + c);
        FOR_FOUR_ROWS mean[r] = sum_lanes_pairwise(sum[r]) / width;
        for (int c = 0; c < width; c += LANES)
            FOR_FOUR_ROWS squares[r] += (AT(x + r * width + c) - mean[r]) * (AT(x + r * width + c) - mean[r]);
        FOR_FOUR_ROWS scale[r] = 1.f / __builtin_sqrtf(sum_lanes_pairwise(squares[r]) / width + 1e-5f);
        for (int c = 0; c < width; c += LANES)
            FOR_FOUR_ROWS AT(out + r * out_stride + c) = (AT(x + r * width + c) - mean[r]) * scale[r];
    }
}
#endif
