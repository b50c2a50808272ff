/* Implements the backward passes of bands.h. In each, `y` is the gradient of the layer's output. The gradient of its
 * input is added to `grad_x`, and that of its weights to `grad_weights`, which holds them in their order, each matrix
 * as (outputs, inputs). `transposed` is `weights` with each matrix transposed. */
#ifndef KPFCP_BANDNET_BANDS_BACKWARD_H
#define KPFCP_BANDNET_BANDS_BACKWARD_H
#include "bands.h"

INLINE void add_row_sum(float *sum, const float *x, int x_stride, int count, int width) {
    for (int c = 0; c < width; c += LANES) {
        vec total = AT(sum + c);
        for (int row = 0; row < count; row++) total += AT(x + row * x_stride + c);
        AT(sum + c) = total;
    }
}

/* Adds grad_y^T x to the next matrix of `grad_weights`, and moves that cursor past it. */
static void add_matrix_gradient(const BandJob *job, float **grad_weights, const float *grad_y, int y_stride,
                                int outputs, const float *x, int x_stride, int inputs, int count) {
    float *grad_matrix = *grad_weights;
    *grad_weights += outputs * inputs;
#if LANES == 16
    if (job->precision == BF16)
        return add_outer_products_bf16(grad_matrix, grad_y, y_stride, outputs, x, x_stride, inputs, count);
#endif
    matmul_panels((Output){grad_matrix, inputs, grad_matrix, inputs}, (Rows){grad_y, 1, y_stride},
                  (Panels){x, 16, x_stride}, outputs, count, inputs);
}

/* Backpropagates through the linear layer that starts at these weights, and adds to `grad_x`. */
static void linear_backward(const BandJob *job, const float *transposed, float *grad_weights, const float *grad_y,
                            int y_stride, int outputs, const float *x, int x_stride, float *grad_x, int inputs,
                            int count) {
    add_matrix_gradient(job, &grad_weights, grad_y, y_stride, outputs, x, x_stride, inputs, count);
    add_row_sum(grad_weights, grad_y, y_stride, count, outputs);
    matmul_bands(job, grad_x, grad_y, y_stride, count, outputs, inputs, &transposed, 0);
}

/* Returns how many floats a linear layer takes in `weights`. */
INLINE int count_linear_floats(const BandJob *job, int inputs, int outputs) {
    return ((job->precision == BF16 ? inputs / 2 : inputs) + 1) * outputs;
}

/* Backpropagates through `layer_norm`, and adds to `grad_x`. */
static void layer_norm_backward(float *grad_x, const float *x, const float *grad_out, int out_stride, int width) {
    for (int band = 0; band < BANDS; band++, grad_x += width, x += width, grad_out += out_stride) {
        vec sum = {0}, squares = {0}, grad_sum = {0}, grad_dot = {0};
        for (int c = 0; c < width; c += LANES) sum += AT(x + c), grad_sum += AT(grad_out + c);
        const float mean = sum_lanes_pairwise(sum) / width;
        for (int c = 0; c < width; c += LANES) {
            squares += (AT(x + c) - mean) * (AT(x + c) - mean);
            grad_dot += (AT(x + c) - mean) * AT(grad_out + c);
        }
        const float scale = 1.f / __builtin_sqrtf(sum_lanes_pairwise(squares) / width + 1e-5f);
        const float shift = sum_lanes_pairwise(grad_sum) / width;
        const float slope = sum_lanes_pairwise(grad_dot) / width * scale * scale;
        for (int c = 0; c < width; c += LANES)
            AT(grad_x + c) += (AT(grad_out + c) - shift - (AT(x + c) - mean) * slope) * scale;
    }
}

/* Only the weights get a gradient here, since the input is the features. */
static void bandnet_split_backward(const BandJob *job) {
    const int width = job->width;
    for (ptrdiff_t t = 0; t < job->steps; t++) {
        const float *x = job->x + t * job->stride * FRAME_FLOATS, *grad_y = job->y + t * BANDS * width;
        float *grad_weights = job->grad_weights + BANDS * width;
        add_row_sum(job->grad_weights, grad_y, 0, 1, BANDS * width);
        for (int s = 0; s < SECTION_COUNT; s++)
            for (int frame = 0; frame < job->stride; frame++) {
                const int depth = SECTIONS[s].bins * BIN_WIDTH;
                add_matrix_gradient(job, &grad_weights, grad_y + SECTIONS[s].first_band * width, width, width,
                                    x + frame * FRAME_FLOATS + SECTIONS[s].first_bin * BIN_WIDTH, depth, depth,
                                    SECTIONS[s].bands);
            }
    }
}

/* Reads the `saved_activations` that `bandnet_lstm` wrote. The initial state gets no gradient. */
static void bandnet_lstm_backward(const BandJob *job) {
    const int width = job->width, row = LSTM_SAVED * width;
    float grad_gates[BANDS * 4 * MAX_BAND_WIDTH] ALIGNED, inputs[BANDS * 2 * MAX_BAND_WIDTH] ALIGNED;
    float grad_inputs[BANDS * 2 * MAX_BAND_WIDTH] ALIGNED = {0}, grad_cells[BANDS * MAX_BAND_WIDTH] ALIGNED = {0};
    float grad_outputs[BANDS * MAX_BAND_WIDTH] ALIGNED;
    for (ptrdiff_t step = job->steps - 1; step >= 0; step--) {
        const ptrdiff_t at = (job->reverse ? job->steps - 1 - step : step) * BANDS * width;
        const float *previous = job->saved_activations + step * BANDS * row, *current = previous + BANDS * row;
        for (int band = 0; band < BANDS; band++)
            for (int c = 0; c < width; c += LANES) {
                AT(grad_outputs + band * width + c) = AT(grad_inputs + (2 * band + 1) * width + c);
                AT(inputs + (2 * band + 1) * width + c) = AT(previous + band * row + c);
            }
        linear_backward(job, job->transposed + count_linear_floats(job, 2 * width, 4 * width),
                        job->grad_weights + (2 * width + 1) * 4 * width, job->y + at, width, width, current, row,
                        grad_outputs, width, BANDS);
        for (int band = 0; band < BANDS; band++)
            for (int c = 0; c < width; c += LANES) {
                const float *saved = current + band * row + c;
                float *grad_gate = grad_gates + band * 4 * width + c;
                const vec in = fast_sigmoid(AT(saved + 2 * width)), forget = fast_sigmoid(AT(saved + 3 * width));
                const vec new_gate = fast_tanh(AT(saved + 4 * width)), out = fast_sigmoid(AT(saved + 5 * width));
                const vec cell = fast_tanh(AT(saved + width));
                const vec grad_output = AT(grad_outputs + band * width + c) * out;
                const vec grad_cell = AT(grad_cells + band * width + c) + grad_output * (1.f - cell * cell);
                AT(grad_gate) = grad_cell * new_gate * in * (1.f - in);
                AT(grad_gate + width) = grad_cell * AT(previous + band * row + width + c) * forget * (1.f - forget);
                AT(grad_gate + 2 * width) = grad_cell * in * (1.f - new_gate * new_gate);
                AT(grad_gate + 3 * width) = grad_output * cell * (1.f - out);
                AT(grad_cells + band * width + c) = grad_cell * forget;
                for (int k = 0; k < LSTM_SAVED; k++) __builtin_prefetch(previous + band * row + k * width + c, 0, 2);
            }
        layer_norm(inputs, 2 * width, job->x + at, BANDS, width);
        memset(grad_inputs, 0, sizeof(float) * BANDS * 2 * width);
        linear_backward(job, job->transposed, job->grad_weights, grad_gates, 4 * width, 4 * width, inputs, 2 * width,
                        grad_inputs, 2 * width, BANDS);
        layer_norm_backward(job->grad_x + at, job->x + at, grad_inputs, 2 * width, width);
    }
}

/* Recomputes the forward pass's activations, so that they need not be saved. */
static void bandnet_gate_backward(const BandJob *job) {
    const int width = job->width, mix_floats = width / BIN_WIDTH * BANDS * BANDS;
    const int last_layer = count_linear_floats(job, width, 2 * width) + mix_floats;
    float normed[BANDS * MAX_BAND_WIDTH] ALIGNED, gates_values[BANDS * 2 * MAX_BAND_WIDTH] ALIGNED;
    float mixed[BANDS * MAX_BAND_WIDTH] ALIGNED, gated[BANDS * MAX_BAND_WIDTH] ALIGNED;
    float grad_rows[BANDS * MAX_BAND_WIDTH] ALIGNED, values[BIN_WIDTH * BANDS] ALIGNED;
    float *grad_mix = job->grad_weights + (width + 1) * 2 * width;
    for (ptrdiff_t at = 0; at < job->steps * BANDS * width; at += BANDS * width) {
        const float *mix = mix_bands(job, job->x + at, normed, gates_values, mixed) - mix_floats;
        apply_gates(gated, mixed, gates_values, width);
        memset(grad_rows, 0, sizeof(float) * BANDS * width);
        linear_backward(job, job->transposed + last_layer, grad_mix + mix_floats, job->y + at, width, width, gated,
                        width, grad_rows, width, BANDS);
        for (int band = 0; band < BANDS; band++) /* This turns `gates_values` and `mixed` into gradients. */
            for (int c = 0; c < width; c += LANES) {
                const vec gate = AT(gates_values + band * 2 * width + c), sigmoid = fast_sigmoid(gate);
                const vec grad_gated = AT(grad_rows + band * width + c) * sigmoid;
                AT(gates_values + band * 2 * width + c) =
                    grad_gated * AT(mixed + band * width + c) * (1.f + gate * (1.f - sigmoid));
                AT(mixed + band * width + c) = grad_gated * gate;
            }
        for (int c = 0; c < width; c += BIN_WIDTH) {
            const int group = c / BIN_WIDTH * BANDS * BANDS;
            for (int band = 0; band < BANDS; band += LANES)
                for (int k = 0; k < BIN_WIDTH; k += LANES) {
                    vec square[LANES];
                    UNROLL for (int i = 0; i < LANES; i++)
                        square[i] = AT(gates_values + (2 * (band + i) + 1) * width + c + k);
                    transpose(square);
                    UNROLL for (int i = 0; i < LANES; i++) AT(values + (k + i) * BANDS + band) = square[i];
                }
            matmul_panels((Output){grad_mix + group, BANDS, grad_mix + group, BANDS}, (Rows){mixed + c, width, 1},
                          (Panels){values, 16, BANDS}, BANDS, BIN_WIDTH, BANDS);
            matmul_panels((Output){gates_values + width + c, 2 * width, (const float[BIN_WIDTH]){0}, 0},
                          (Rows){mix + group, 1, BANDS}, (Panels){mixed + c, 16, width}, BANDS, BANDS, BIN_WIDTH);
        }
        memset(grad_rows, 0, sizeof(float) * BANDS * width);
        linear_backward(job, job->transposed, job->grad_weights, gates_values, 2 * width, 2 * width, normed, width,
                        grad_rows, width, BANDS);
        layer_norm_backward(job->grad_x + at, job->x + at, grad_rows, width, width);
    }
}

static void bandnet_merge_backward(const BandJob *job) {
    const int width = job->width;
    float rows[BANDS * MAX_BAND_WIDTH] ALIGNED, grad_rows[BANDS * MAX_BAND_WIDTH] ALIGNED;
    for (ptrdiff_t t = 0; t < job->steps; t++) {
        const float *transposed = job->transposed, *x = job->x + t * BANDS * width;
        float *grad_weights = job->grad_weights;
        layer_norm(rows, width, x, BANDS, width);
        memset(grad_rows, 0, sizeof(float) * BANDS * width);
        for (int s = 0; s < SECTION_COUNT; s++) {
            const int outputs = SECTIONS[s].bins * BIN_WIDTH, first = SECTIONS[s].first_band * width;
            linear_backward(job, transposed, grad_weights,
                            job->y + t * FRAME_FLOATS + SECTIONS[s].first_bin * BIN_WIDTH, outputs, outputs,
                            rows + first, width, grad_rows + first, width, SECTIONS[s].bands);
            transposed += count_linear_floats(job, width, outputs), grad_weights += (width + 1) * outputs;
        }
        layer_norm_backward(job->grad_x + t * BANDS * width, x, grad_rows, width, width);
    }
}
#endif
