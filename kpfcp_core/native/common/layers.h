/* Implements the layers of narrow networks, for inference and training. Activations are (bands, channels). Vectors run
 * along the channels, so a layer has a multiple of 8 outputs. */
#ifndef KPFCP_COMMON_LAYERS_H
#define KPFCP_COMMON_LAYERS_H
#include "vector.h"

/* A matrix has element (row, k) at data[row * row_stride + k * column_stride]. In a convolution, rows overlap. */
typedef struct {
    const float *data;
    ptrdiff_t row_stride, column_stride;
} Rows;

INLINE void matmul_tile(float *out, Rows a, const float *b, int depth, int width, const float *initial,
                        int initial_stride, const int rows, const int vectors) {
    vec sum[12][4];
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++) sum[r][v] = AT(initial + r * initial_stride + v * LANES);
    for (int k = 0; k < depth; k++)
        UNROLL for (int r = 0; r < rows; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] += AT(b + k * width + v * LANES) * a.data[r * a.row_stride + k * a.column_stride];
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++) AT(out + r * width + v * LANES) = sum[r][v];
}

INLINE void matmul_strip(float *out, Rows a, const float *b, int count, int depth, int width, const float *initial,
                         int initial_stride, const int rows, const int vectors) {
    int r = 0;
#define TILES(size)                                                                                          \
    for (; r + size <= count; r += size)                                                                     \
    matmul_tile(out + r * width, (Rows){a.data + r * a.row_stride, a.row_stride, a.column_stride}, b, depth, \
                width, initial + r * initial_stride, initial_stride, size, vectors)
    TILES(rows);
    TILES(3);
    TILES(1);
#undef TILES
}

/* Computes out (count, width) = initial + a (count, depth) b (depth, width). `initial` is one row of biases
 * (initial_stride = 0), or `out` itself (initial_stride = width) to accumulate. */
INLINE void matmul(float *out, Rows a, const float *b, int count, int depth, int width, const float *initial,
                   int initial_stride) {
    int c = 0;
#define STRIPS(rows, vectors)                                  \
    for (; c + vectors * LANES <= width; c += vectors * LANES) \
    matmul_strip(out + c, a, b + c, count, depth, width, initial + c, initial_stride, rows, vectors)
    if (count == 1) STRIPS(1, 4);
    STRIPS(6, 2);
    STRIPS(8, 1);
#undef STRIPS
}

/* Computes one frame of a depthwise 3x3 convolution from three frames of 16 channels, oldest first. */
INLINE void depthwise_conv(float *out, const float *const frames[3], const float *weight, const float *bias,
                           int bands) {
    for (int c = 0; c < 16; c += LANES)
        for (int f = 0; f < bands; f++) {
            vec sum = AT(bias + c);
            UNROLL for (int i = 0; i < 3; i++) {
                const float *x = frames[i] + f * 16 + c, *w = weight + i * 48 + c;
                if (f > 0) sum += AT(w) * AT(x - 16);
                sum += AT(w + 16) * AT(x);
                if (f + 1 < bands) sum += AT(w + 32) * AT(x + 16);
            }
            AT(out + f * 16 + c) = sum;
        }
}

INLINE void add_arrays(float *out, const float *a, const float *b, int count) {
    for (int i = 0; i < count; i += LANES) AT(out + i) = AT(a + i) + AT(b + i);
}

/* Returns the next `count` weights and moves the cursor past them. A network's weights are one flat array. */
INLINE const float *take_weights(const float **weights, int count) { return (*weights += count) - count; }

/* Applies the next linear layer. Where rows overlap (x_stride < depth), that is a convolution across bands. */
INLINE void linear(float *out, const float *x, int x_stride, int count, int depth, int width, const float **weights) {
    const float *matrix = take_weights(weights, depth * width);
    matmul(out, (Rows){x, x_stride, 1}, matrix, count, depth, width, take_weights(weights, width), 0);
}

INLINE int count_gru_weights(int hidden) { return 3 * hidden * hidden + 3 * hidden; }

enum { MAX_GRU_GATES = 1584 }; /* This bounds `count * 3 * hidden` below. Each network asserts that it fits. */

/* Advances `count` GRUs that share their weights by one step. `projected` is W_ih x + b_ih. */
INLINE void gru_step(float *out, const float *previous, const float *projected, const int count, const int hidden,
                     const float *weights) {
    float gates[MAX_GRU_GATES] ALIGNED;
    linear(gates, previous, hidden, count, hidden, 3 * hidden, &weights);
    for (int i = 0; i < count; i++)
        for (int u = 3 * hidden * i; u < 3 * hidden * i + 2 * hidden; u += LANES)
            AT(gates + u) = vsigmoid(AT(gates + u) + AT(projected + u));
    for (int i = 0; i < count; i++)
        for (int u = 0; u < hidden; u += LANES) {
            const int r = 3 * hidden * i + u, z = r + hidden, n = z + hidden, at = hidden * i + u;
            vec new_gate = vtanh(AT(projected + n) + AT(gates + r) * AT(gates + n));
            AT(out + at) = new_gate + AT(gates + z) * (AT(previous + at) - new_gate);
        }
}
#endif
