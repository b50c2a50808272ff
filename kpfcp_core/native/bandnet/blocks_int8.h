/* Runs all of an offline BandNet's blocks with int8 products. `BandBlock` in networks/bandnet/model.py is the
 * definition. A step is (width, bands) here, so that no sum runs across the lanes of a vector.
 *
 * The least change of the input, such as another level, changes which way the activations round. That noise is kept
 * small where it costs little: layer norm's outputs get finer steps than their weights do, and the two layers that
 * add to x take their input in two parts. */
#ifndef KPFCP_BANDNET_BLOCKS_INT8_H
#define KPFCP_BANDNET_BLOCKS_INT8_H
#include "int8.h"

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

/* Advances one direction of an LSTM by a step, and adds its projected output to x. The weights are the recurrent
 * matrix, the input's matrix and the projection. In the first two, a unit's four gates are consecutive outputs. */
static void step_lstm(float *x, const Quantised *input, float *state, const float *weights, int width) {
    float gates[4 * GROUP_FLOATS] ALIGNED, output[MAX_BAND_WIDTH * BANDS] ALIGNED;
    Quantised *hidden = (Quantised *)state;
    float *cell = state + count_quantised_floats(width);
    const float *recurrent_weights = take_weights(&weights, count_int8_weights(width, 4 * width));
    for (int at = 0; at < width * BANDS; at += GROUP_FLOATS) {
        linear_int8(gates, NULL, hidden, width, 4 * GROUP, &recurrent_weights);
        linear_int8(gates, gates, input, width, 4 * GROUP, &weights);
#define FOR_UNITS                                            \
    for (int unit = 0; unit < GROUP_FLOATS; unit += BANDS) \
        UNROLL for (int band = 0, i = at + unit, g = 4 * unit; band < BANDS; band += LANES, i += LANES, g += LANES)
        FOR_UNITS AT(cell + i) = fast_sigmoid(AT(gates + g + BANDS)) * AT(cell + i) +
                                 gated_tanh(AT(gates + g), AT(gates + g + 2 * BANDS));
        FOR_UNITS AT(output + i) = gated_tanh(AT(gates + g + 3 * BANDS), AT(cell + i));
#undef FOR_UNITS
    }
    add_linear_in_two_parts(x, hidden, output, width, weights);
}

/* Adds the gated mix across the bands to one step. Each group's weights are its gates, its values, and its float32
 * mix as (bands in, bands out). The output's matrix follows them. */
static void step_gate(float *x, const float *weights, int width) {
    float gates_values[2 * GROUP_FLOATS] ALIGNED, mixed[MAX_BAND_WIDTH * BANDS] ALIGNED;
    float buffer[MAX_QUANTISED_FLOATS] ALIGNED;
    static const float zeros[BANDS];
    Quantised *quantised = (Quantised *)buffer;
    quantise_bands(quantised, NULL, x, width, 1);
    for (float *group = mixed; group < mixed + width * BANDS; group += GROUP_FLOATS) {
        linear_int8(gates_values, NULL, quantised, width, 2 * GROUP, &weights);
        matmul_panels((Output){group, BANDS, zeros, 0}, (Rows){gates_values + GROUP_FLOATS, BANDS, 1},
                      (Panels){take_weights(&weights, BANDS * BANDS), 16, BANDS}, GROUP, BANDS, BANDS);
        for (int i = 0; i < GROUP_FLOATS; i += LANES)
            AT(group + i) *= AT(gates_values + i) * fast_sigmoid(AT(gates_values + i));
    }
    add_linear_in_two_parts(x, quantised, mixed, width, weights);
}

/* Runs one block over all steps. The reverse direction reads the inputs that the forward one kept. */
static void run_block(const BlocksJob *job, int block) {
    const int width = job->width, lstm_weights = count_int8_lstm_weights(width);
    const float *weights = job->weights + block * count_int8_block_weights(job), *keep = job->keep + block * width;
    float *state = job->state + block * 2 * count_int8_lstm_state(width);
    for (ptrdiff_t t = 0; t < job->steps; t++) {
        float *x = job->x + t * width * BANDS;
        Quantised *input = (Quantised *)(job->inputs + t * count_quantised_floats(width));
        for (int c = 0; c < width; c++)
            UNROLL for (int band = 0; band < BANDS; band += LANES) AT(x + c * BANDS + band) += keep[c];
        quantise_bands(input, NULL, x, width, 1);
        step_lstm(x, input, state, weights, width);
    }
    for (ptrdiff_t t = job->steps - 1; t >= 0; t--) {
        float *x = job->x + t * width * BANDS;
        const Quantised *input = (const Quantised *)(job->inputs + t * count_quantised_floats(width));
        step_lstm(x, input, state + count_int8_lstm_state(width), weights + lstm_weights, width);
        step_gate(x, weights + 2 * lstm_weights, width);
    }
}

/* Runs the blocks over x (steps, bands, width) in place. */
static void bandnet_blocks_int8(const BlocksJob *job) {
    transpose_steps(job->x, job->steps, BANDS, job->width);
    for (int block = 0; block < job->blocks; block++) run_block(job, block);
    transpose_steps(job->x, job->steps, job->width, BANDS);
}
#endif
