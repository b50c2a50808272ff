/* Runs all of an offline BandNet's blocks with int8 products.
 *
 * The least change of the input, such as another level, changes which way the activations round. That noise is kept
 * small where it costs little: layer norm's outputs get finer steps than their weights do, and the two layers that
 * add to x take their input in two parts. */
#ifndef KPFCP_BANDNET_BLOCKS_INT8_H
#define KPFCP_BANDNET_BLOCKS_INT8_H
#include "blocks.h"
#include "int8.h"

/* Advances one direction of an LSTM by a step, and adds its projected output to x. The weights are the recurrent
 * matrix, the input's matrix and the projection. */
static void step_lstm(float *x, const Quantised *input, float *state, const float *weights, int width) {
    float gates[4 * GROUP_FLOATS] ALIGNED, output[MAX_BAND_WIDTH * BANDS] ALIGNED;
    Quantised *hidden = (Quantised *)state;
    float *cell = state + count_quantised_floats(width);
    const float *recurrent_weights = take_weights(&weights, count_int8_weights(width, 4 * width));
    for (int at = 0; at < width * BANDS; at += GROUP_FLOATS) {
        linear_int8(gates, NULL, hidden, width, 4 * GROUP, &recurrent_weights);
        linear_int8(gates, gates, input, width, 4 * GROUP, &weights);
        update_units(output + at, cell + at, gates);
    }
    add_linear_in_two_parts(x, hidden, output, width, weights);
}

/* Adds the gated mix across the bands to one step. Each group's weights are its gates, its values, and its float32
 * mix. The output's matrix follows them. */
static void step_gate(float *x, const float *weights, int width) {
    float gates_values[2 * GROUP_FLOATS] ALIGNED, mixed[MAX_BAND_WIDTH * BANDS] ALIGNED;
    float buffer[MAX_QUANTISED_FLOATS] ALIGNED;
    Quantised *quantised = (Quantised *)buffer;
    quantise_bands(quantised, NULL, x, width, 1);
    for (float *group = mixed; group < mixed + width * BANDS; group += GROUP_FLOATS) {
        linear_int8(gates_values, NULL, quantised, width, 2 * GROUP, &weights);
        mix_group(group, gates_values, &weights);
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
        add_keep(x, keep, width);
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
