/* Implements the forward passes of BandNet's layers over the bands. networks/bandnet/model.py is the definition, and
 * networks/bandnet/native.py calls these in order. */
#ifndef KPFCP_BANDNET_BANDS_H
#define KPFCP_BANDNET_BANDS_H
#include "bf16.h"
#include "int16.h"

INLINE int count_matrix_floats(const BandJob *job, int depth, int width) {
    return (job->precision == FLOAT32 ? depth : depth / 2 + (job->precision == INT16)) * width;
}

/* Multiplies rows by the next matrix, in the job's precision. If `with_bias`, biases follow the matrix and `out` is
 * overwritten; otherwise the product is added to `out`. */
INLINE void matmul_bands(const BandJob *job, float *out, const float *x, int x_stride, int count, int depth, int width,
                         const float **weights, const int with_bias) {
    const float *matrix = take_weights(weights, count_matrix_floats(job, depth, width));
    const Output output = {out, width, with_bias ? take_weights(weights, width) : out, with_bias ? 0 : width};
#if LANES == 16
    if (job->precision == BF16) return matmul_bf16(output, x, x_stride, matrix, count, depth, width);
#endif
#ifdef INTRINSIC
    if (job->precision == INT16) return matmul_int16(output, x, x_stride, matrix, count, depth, width);
#endif
    matmul_panels(output, (Rows){x, x_stride, 1}, (Panels){matrix, depth * 16, 16}, count, depth, width);
}

/* Applies the next linear layer to every band, and adds the result to `out`. */
INLINE void add_linear(const BandJob *job, float *out, const float *x, int x_stride, const float **weights) {
    const int width = job->width;
    matmul_bands(job, out, x, x_stride, BANDS, width, width, weights, 0);
    const float *bias = take_weights(weights, width);
    for (int band = 0; band < BANDS; band++)
        for (int c = 0; c < width; c += LANES) AT(out + band * width + c) += AT(bias + c);
}

/* Projects bins to bands: x (frames, bins, 16) -> y (steps, bands, width). The first step's y already holds the sum of
 * `phase` earlier frames, and the last step may be left unfinished. */
static void bandnet_split_frames(const BandJob *job, int phase, ptrdiff_t frames) {
    const int width = job->width;
    float *y = job->y;
    for (ptrdiff_t start = -phase; start < frames; start += job->stride, y += BANDS * width) {
        const float *weights = job->weights, *biases = take_weights(&weights, BANDS * width);
        if (start >= 0) memcpy(y, biases, sizeof(float) * BANDS * width);
        for (int s = 0; s < SECTION_COUNT; s++)
            for (ptrdiff_t t = start; t < start + job->stride; t++) {
                const int depth = SECTIONS[s].bins * BIN_WIDTH;
                if (t < 0 || t >= frames) take_weights(&weights, count_matrix_floats(job, depth, width));
                else
                    matmul_bands(job, y + SECTIONS[s].first_band * width,
                                 job->x + t * FRAME_FLOATS + SECTIONS[s].first_bin * BIN_WIDTH, depth,
                                 SECTIONS[s].bands, depth, width, &weights, 0);
            }
    }
}

static void bandnet_split(const BandJob *job) { bandnet_split_frames(job, 0, job->steps * job->stride); }

#define SAVED_ROW(step, band) (job->saved_activations + ((step) * BANDS + (band)) * LSTM_SAVED * width)

/* Copies each band's hidden state and cell state to one step of `saved_activations`. */
INLINE void save_lstm_state(const BandJob *job, ptrdiff_t step) {
    const int width = job->width;
    for (int band = 0; band < BANDS; band++)
        for (int c = 0; c < 2 * width; c += LANES)
            AT(SAVED_ROW(step, band) + c) = AT(job->state + (3 * band + 1) * width + c);
}

/* Runs one direction of a block's LSTM over x (steps, bands, width), and adds its projected output to y, which may be
 * x. A band's `state` is its input, hidden state and cell state. In training, `saved_activations` receives the initial
 * state, and then each step's state and gates. */
static void bandnet_lstm(const BandJob *job) {
    const int width = job->width;
    float gates[BANDS * 4 * MAX_BAND_WIDTH] ALIGNED;
    if (job->saved_activations) save_lstm_state(job, 0);
    for (ptrdiff_t step = 0; step < job->steps; step++) {
        const ptrdiff_t at = (job->reverse ? job->steps - 1 - step : step) * BANDS * width;
        const float *weights = job->weights;
        layer_norm(job->state, 3 * width, job->x + at, BANDS, width);
        matmul_bands(job, gates, job->state, 3 * width, BANDS, 2 * width, 4 * width, &weights, 1);
        for (int band = 0; band < BANDS; band++) {
            float *gate = gates + band * 4 * width, *cell = job->state + (3 * band + 2) * width;
            for (int c = 0; job->saved_activations && c < LSTM_SAVED * width; c += 16)
                __builtin_prefetch(SAVED_ROW(step + 1, band) + c, 1, 2);
            for (int c = 0; c < width; c += LANES)
                AT(cell + c) = fast_sigmoid(AT(gate + width + c)) * AT(cell + c) +
                               gated_tanh(AT(gate + c), AT(gate + 2 * width + c));
        }
        for (int band = 0; band < BANDS; band++) {
            float *gate = gates + (4 * band + 3) * width, *out = job->state + (3 * band + 1) * width;
            for (int c = 0; c < width; c += LANES) AT(out + c) = gated_tanh(AT(gate + c), AT(out + width + c));
        }
        add_linear(job, job->y + at, job->state + width, 3 * width, &weights);
        if (!job->saved_activations) continue;
        save_lstm_state(job, step + 1);
        for (int band = 0; band < BANDS; band++)
            for (int c = 0; c < 4 * width; c += LANES)
                AT(SAVED_ROW(step + 1, band) + 2 * width + c) = AT(gates + band * 4 * width + c);
    }
}

/* Computes one step's `normed` input, its `gates_values`, and the values `mixed` across the bands. `mixed` may be
 * `normed`. Returns the weights that follow. */
INLINE const float *mix_bands(const BandJob *job, const float *x, float *normed, float *gates_values, float *mixed) {
    const int width = job->width;
    const float *weights = job->weights;
    layer_norm(normed, width, x, BANDS, width);
    matmul_bands(job, gates_values, normed, width, BANDS, width, 2 * width, &weights, 1);
    for (int c = 0; c < width; c += BIN_WIDTH)
        matmul_panels((Output){mixed + c, width, (const float[BIN_WIDTH]){0}, 0},
                      (Rows){take_weights(&weights, BANDS * BANDS), BANDS, 1},
                      (Panels){gates_values + width + c, 16, 2 * width}, BANDS, BANDS, BIN_WIDTH);
    return weights;
}

/* Multiplies the mixed values by the SiLU of their gates. */
INLINE void apply_gates(float *out, const float *mixed, const float *gates_values, int width) {
    for (int band = 0; band < BANDS; band++)
        for (int c = 0; c < width; c += LANES) {
            const vec gate = AT(gates_values + band * 2 * width + c);
            AT(out + band * width + c) = AT(mixed + band * width + c) * (gate * fast_sigmoid(gate));
        }
}

/* Applies a block's gated mixing across the bands of x (steps, bands, width), and adds it to y, which may be x. */
static void bandnet_gate(const BandJob *job) {
    const int width = job->width;
    float rows[BANDS * MAX_BAND_WIDTH] ALIGNED, gates_values[BANDS * 2 * MAX_BAND_WIDTH] ALIGNED;
    for (ptrdiff_t at = 0; at < job->steps * BANDS * width; at += BANDS * width) {
        const float *weights = mix_bands(job, job->x + at, rows, gates_values, rows);
        apply_gates(rows, rows, gates_values, width);
        add_linear(job, job->y + at, rows, width, &weights);
    }
}

/* Projects bands back to bins: x (steps, bands, width) -> y (steps, bins, 16). */
static void bandnet_merge(const BandJob *job) {
    const int width = job->width;
    float rows[BANDS * MAX_BAND_WIDTH] ALIGNED;
    for (ptrdiff_t t = 0; t < job->steps; t++) {
        const float *weights = job->weights;
        layer_norm(rows, width, job->x + t * BANDS * width, BANDS, width);
        for (int s = 0; s < SECTION_COUNT; s++)
            matmul_bands(job, job->y + t * FRAME_FLOATS + SECTIONS[s].first_bin * BIN_WIDTH,
                         rows + SECTIONS[s].first_band * width, width, SECTIONS[s].bands, width,
                         SECTIONS[s].bins * BIN_WIDTH, &weights, 1);
    }
}
#endif
