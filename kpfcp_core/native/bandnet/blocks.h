/* Holds the float32 parts of BandNet's blocks, which blocks_int8.h and blocks_int16.h share. `BandBlock` in
 * networks/bandnet/model.py is the definition. A step is (width, bands) here, so that no sum runs across the lanes of
 * a vector. */
#ifndef KPFCP_BANDNET_BLOCKS_H
#define KPFCP_BANDNET_BLOCKS_H
#include "../kernels.h"
#include "panels.h"

enum { GROUP = BIN_WIDTH, GROUP_FLOATS = GROUP * BANDS }; /* A group of channels is finished while it is in cache. */

/* Transposes each step of x from (rows, columns), in place. */
static void transpose_steps(float *x, ptrdiff_t steps, int rows, int columns) {
    float copy[BANDS * MAX_BAND_WIDTH] ALIGNED;
    for (; steps--; x += rows * columns) {
        memcpy(copy, x, sizeof(float) * rows * columns);
        for (int row = 0; row < rows; row += LANES)
            for (int column = 0; column < columns; column += LANES) {
                vec square[LANES];
                UNROLL for (int i = 0; i < LANES; i++) square[i] = AT(copy + (row + i) * columns + column);
                transpose(square);
                UNROLL for (int i = 0; i < LANES; i++) AT(x + (column + i) * rows + row) = square[i];
            }
    }
}

/* Adds to one step the vector that tells a block how much room to keep. */
INLINE void add_keep(float *x, const float *keep, int width) {
    for (int c = 0; c < width; c++)
        UNROLL for (int band = 0; band < BANDS; band += LANES) AT(x + c * BANDS + band) += keep[c];
}

/* Advances a group of an LSTM's units. A unit's four gates are consecutive. */
INLINE void update_units(float *output, float *cell, const float *gates) {
#define FOR_UNITS                                            \
    for (int unit = 0; unit < GROUP_FLOATS; unit += BANDS) \
        UNROLL for (int band = 0, i = unit, g = 4 * unit; band < BANDS; band += LANES, i += LANES, g += LANES)
    FOR_UNITS AT(cell + i) =
        fast_sigmoid(AT(gates + g + BANDS)) * AT(cell + i) + gated_tanh(AT(gates + g), AT(gates + g + 2 * BANDS));
    FOR_UNITS AT(output + i) = gated_tanh(AT(gates + g + 3 * BANDS), AT(cell + i));
#undef FOR_UNITS
}

/* Mixes a group's values across the bands, and multiplies them by the SiLU of its gates. The next weights are the mix,
 * as (bands in, bands out). */
INLINE void mix_group(float *out, const float *gates_values, const float **weights) {
    static const float zeros[BANDS];
    matmul_panels((Output){out, BANDS, zeros, 0}, (Rows){gates_values + GROUP_FLOATS, BANDS, 1},
                  (Panels){take_weights(weights, BANDS * BANDS), 16, BANDS}, GROUP, BANDS, BANDS);
    for (int i = 0; i < GROUP_FLOATS; i += LANES)
        AT(out + i) *= AT(gates_values + i) * fast_sigmoid(AT(gates_values + i));
}
#endif
