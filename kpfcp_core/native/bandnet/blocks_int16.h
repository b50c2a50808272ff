/* Runs all of a causal BandNet's blocks with int16 products. */
#ifndef KPFCP_BANDNET_BLOCKS_INT16_H
#define KPFCP_BANDNET_BLOCKS_INT16_H
#include "blocks.h"
#include "int16_bands.h"

#ifdef INTRINSIC
/* Advances an LSTM by a step, and adds its projected output to x. The weights are the recurrent matrix, the input's
 * matrix and the projection. `recurrent` is the first one's product if that is known already, and else NULL. */
static void step_lstm_int16(float *x, float *state, const float *recurrent, const float **weights, int width) {
    float gates[4 * GROUP_FLOATS] ALIGNED, output[MAX_BAND_WIDTH * BANDS] ALIGNED, buffer[MAX_INT16_FLOATS] ALIGNED;
    Int16Bands *input = (Int16Bands *)buffer, *hidden = (Int16Bands *)state;
    const float *recurrent_weights = take_weights(weights, count_int16_weights(width, 4 * width));
    quantise_bands_int16(input, x, width, 1);
    for (int at = 0; at < width * BANDS; at += GROUP_FLOATS) {
        if (!recurrent) linear_int16(gates, NULL, hidden, width, 4 * GROUP, &recurrent_weights);
        linear_int16(gates, recurrent ? recurrent + 4 * at : gates, input, width, 4 * GROUP, weights);
        update_units(output + at, state + count_int16_floats(width) + at, gates);
    }
    quantise_bands_int16(hidden, output, width, 0);
    linear_int16(x, x, hidden, width, width, weights);
}

/* Adds the gated mix across the bands to one step. The weights are laid out as for `step_gate` in blocks_int8.h. */
static void step_gate_int16(float *x, const float *weights, int width) {
    float gates_values[2 * GROUP_FLOATS] ALIGNED, mixed[MAX_BAND_WIDTH * BANDS] ALIGNED;
    float buffer[MAX_INT16_FLOATS] ALIGNED;
    Int16Bands *quantised = (Int16Bands *)buffer;
    quantise_bands_int16(quantised, x, width, 1);
    for (int at = 0; at < width * BANDS; at += GROUP_FLOATS) {
        linear_int16(gates_values, NULL, quantised, width, 2 * GROUP, &weights);
        mix_group(mixed + at, gates_values, &weights);
    }
    quantise_bands_int16(quantised, mixed, width, 0);
    linear_int16(x, x, quantised, width, width, &weights);
}

/* Runs the blocks over x (steps, bands, width) in place, and then the recurrent products ahead of the next step. */
static void bandnet_blocks_int16(const CausalBlocksJob *job) {
    const int width = job->width;
    transpose_steps(job->x, job->steps, BANDS, width);
    for (int block = 0; block < job->blocks; block++) {
        const float *weights = job->weights + block * count_int16_block_weights(width);
        float *state = job->state + block * count_int16_lstm_state(width);
        float *recurrent = job->recurrent + block * 4 * width * BANDS;
        int is_ready = block < job->ready;
        for (float *x = job->x; x < job->x + job->steps * width * BANDS; x += width * BANDS, is_ready = 0) {
            const float *next_weights = weights;
            add_keep(x, job->keep + block * width, width);
            step_lstm_int16(x, state, is_ready ? recurrent : NULL, &next_weights, width);
            step_gate_int16(x, next_weights, width);
        }
        if (block < job->make_ready && !is_ready)
            linear_int16(recurrent, NULL, (const Int16Bands *)state, width, 4 * width, &weights);
    }
    transpose_steps(job->x, job->steps, width, BANDS);
}
#endif
#endif
