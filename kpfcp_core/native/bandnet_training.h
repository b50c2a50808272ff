/* The backward passes of bandnet.h. In each, `y` is the gradient of the layer's output. The gradient of
 * its input is added to `of_x`, and that of its weights to `of_weights`, which holds them in their
 * order, each matrix as (outputs, inputs). `transposed` is `weights` with each matrix transposed. */

INLINE void add_rows(float *sum, const float *x, int step, int count, int width) {
    for (int c = 0; c < width; c += LANES) {
        vec total = AT(sum + c);
        for (int row = 0; row < count; row++) total += AT(x + row * step + c);
        AT(sum + c) = total;
    }
}

/* The gradient of a matrix, which is then passed. */
static void learn_matrix(const BandJob *job, float **of_weights, const float *of_y, int y_step, int outputs,
                         const float *x, int x_step, int inputs, int count) {
    float *sums = *of_weights;
    *of_weights += outputs * inputs;
#if LANES == 16
    if (job->numbers == BRIEF) return brief_outer(sums, of_y, y_step, outputs, x, x_step, inputs, count);
#endif
    panel_product((Sums){sums, inputs, sums, inputs}, (Rows){of_y, 1, y_step}, (Panels){x, 16, x_step}, outputs,
                  count, inputs);
}

/* Back through the linear layer that starts at these weights. `of_x` is added to. */
static void dense_backward(const BandJob *job, const float *transposed, float *of_weights, const float *of_y,
                           int y_step, int outputs, const float *x, int x_step, float *of_x, int inputs,
                           int count) {
    learn_matrix(job, &of_weights, of_y, y_step, outputs, x, x_step, inputs, count);
    add_rows(of_weights, of_y, y_step, count, outputs);
    band_product(job, of_x, of_y, y_step, count, outputs, inputs, &transposed, 0);
}

/* The floats that a linear layer takes in `weights`. */
INLINE int dense_floats(const BandJob *job, int inputs, int outputs) {
    return ((job->numbers == BRIEF ? inputs / 2 : inputs) + 1) * outputs;
}

/* Back through `normalise_rows`, adding to `of_x`. The rows of `of_out` are `step` apart. */
static void normalise_backward(float *of_x, const float *x, const float *of_out, int step, int width) {
    for (int band = 0; band < BANDS; band++, of_x += width, x += width, of_out += step) {
        vec sum = {0}, squares = {0}, plain = {0}, along = {0};
        for (int c = 0; c < width; c += LANES) sum += AT(x + c), plain += AT(of_out + c);
        const float mean = tree_sum(sum) / width;
        for (int c = 0; c < width; c += LANES) {
            squares += (AT(x + c) - mean) * (AT(x + c) - mean);
            along += (AT(x + c) - mean) * AT(of_out + c);
        }
        const float scale = 1.f / __builtin_sqrtf(tree_sum(squares) / width + 1e-5f);
        const float shift = tree_sum(plain) / width, slope = tree_sum(along) / width * scale * scale;
        for (int c = 0; c < width; c += LANES)
            AT(of_x + c) += (AT(of_out + c) - shift - (AT(x + c) - mean) * slope) * scale;
    }
}

/* The features need no gradient. */
static void split_backward(const BandJob *job) {
    const int width = job->width;
    for (ptrdiff_t t = 0; t < job->count; t++) {
        const float *x = job->x + t * job->stride * BIN_FRAME, *of_y = job->y + t * BANDS * width;
        float *of_weights = job->of_weights + BANDS * width;
        add_rows(job->of_weights, of_y, 0, 1, BANDS * width);
        for (int s = 0; s < 3; s++)
            for (int frame = 0; frame < job->stride; frame++) {
                const int depth = SECTIONS[s].bins * BIN_WIDTH;
                learn_matrix(job, &of_weights, of_y + SECTIONS[s].first_band * width, width, width,
                             x + frame * BIN_FRAME + SECTIONS[s].first_bin * BIN_WIDTH, depth, depth,
                             SECTIONS[s].bands);
            }
    }
}

/* `kept` is what `bandnet_recall` put there. The state that it began with gets no gradient. */
static void recall_backward(const BandJob *job) {
    const int width = job->width, row = KEPT_WIDTHS * width;
    float of_gates[BANDS * 4 * MAX_BAND_WIDTH] ALIGNED, inputs[BANDS * 2 * MAX_BAND_WIDTH] ALIGNED;
    float of_inputs[BANDS * 2 * MAX_BAND_WIDTH] ALIGNED = {0}, of_cells[BANDS * MAX_BAND_WIDTH] ALIGNED = {0};
    float of_outputs[BANDS * MAX_BAND_WIDTH] ALIGNED;
    for (ptrdiff_t step = job->count - 1; step >= 0; step--) {
        const ptrdiff_t at = (job->reverse ? job->count - 1 - step : step) * BANDS * width;
        const float *before = job->kept + step * BANDS * row, *now = before + BANDS * row;
        for (int band = 0; band < BANDS; band++)
            for (int c = 0; c < width; c += LANES) {
                AT(of_outputs + band * width + c) = AT(of_inputs + (2 * band + 1) * width + c);
                AT(inputs + (2 * band + 1) * width + c) = AT(before + band * row + c);
            }
        dense_backward(job, job->transposed + dense_floats(job, 2 * width, 4 * width),
                       job->of_weights + (2 * width + 1) * 4 * width, job->y + at, width, width, now, row,
                       of_outputs, width, BANDS);
        for (int band = 0; band < BANDS; band++)
            for (int c = 0; c < width; c += LANES) {
                const float *kept = now + band * row + c;
                float *of_gate = of_gates + band * 4 * width + c;
                const vec in = gate_sigmoid(AT(kept + 2 * width)), stay = gate_sigmoid(AT(kept + 3 * width));
                const vec fresh = gate_tanh(AT(kept + 4 * width)), out = gate_sigmoid(AT(kept + 5 * width));
                const vec cell = gate_tanh(AT(kept + width)), of_output = AT(of_outputs + band * width + c) * out;
                const vec of_cell = AT(of_cells + band * width + c) + of_output * (1.f - cell * cell);
                AT(of_gate) = of_cell * fresh * in * (1.f - in);
                AT(of_gate + width) = of_cell * AT(before + band * row + width + c) * stay * (1.f - stay);
                AT(of_gate + 2 * width) = of_cell * in * (1.f - fresh * fresh);
                AT(of_gate + 3 * width) = of_output * cell * (1.f - out);
                AT(of_cells + band * width + c) = of_cell * stay;
                for (int k = 0; k < KEPT_WIDTHS; k++) __builtin_prefetch(before + band * row + k * width + c, 0, 2);
            }
        normalise_rows(inputs, 2 * width, job->x + at, BANDS, width);
        memset(of_inputs, 0, sizeof(float) * BANDS * 2 * width);
        dense_backward(job, job->transposed, job->of_weights, of_gates, 4 * width, 4 * width, inputs, 2 * width,
                       of_inputs, 2 * width, BANDS);
        normalise_backward(job->of_x + at, job->x + at, of_inputs, 2 * width, width);
    }
}

/* What the forward pass found is found again, so that it need not be stored. */
static void gate_backward(const BandJob *job) {
    const int width = job->width, mixes = width / BIN_WIDTH * BANDS * BANDS;
    const int last = dense_floats(job, width, 2 * width) + mixes;
    float normal[BANDS * MAX_BAND_WIDTH] ALIGNED, both[BANDS * 2 * MAX_BAND_WIDTH] ALIGNED;
    float mixed[BANDS * MAX_BAND_WIDTH] ALIGNED, gated[BANDS * MAX_BAND_WIDTH] ALIGNED;
    float of_rows[BANDS * MAX_BAND_WIDTH] ALIGNED, values[BIN_WIDTH * BANDS] ALIGNED;
    float *of_mix = job->of_weights + (width + 1) * 2 * width;
    for (ptrdiff_t at = 0; at < job->count * BANDS * width; at += BANDS * width) {
        const float *mix = mix_bands(job, job->x + at, normal, both, mixed) - mixes;
        open_gates(gated, mixed, both, width);
        memset(of_rows, 0, sizeof(float) * BANDS * width);
        dense_backward(job, job->transposed + last, of_mix + mixes, job->y + at, width, width, gated, width,
                       of_rows, width, BANDS);
        for (int band = 0; band < BANDS; band++) /* from here on, `both` and `mixed` become gradients */
            for (int c = 0; c < width; c += LANES) {
                const vec gate = AT(both + band * 2 * width + c), open = gate_sigmoid(gate);
                const vec of_gated = AT(of_rows + band * width + c) * open;
                AT(both + band * 2 * width + c) = of_gated * AT(mixed + band * width + c) * (1.f + gate * (1.f - open));
                AT(mixed + band * width + c) = of_gated * gate;
            }
        for (int c = 0; c < width; c += BIN_WIDTH) {
            const int group = c / BIN_WIDTH * BANDS * BANDS;
            for (int band = 0; band < BANDS; band += LANES)
                for (int k = 0; k < BIN_WIDTH; k += LANES) {
                    vec square[LANES];
                    UNROLL for (int i = 0; i < LANES; i++) square[i] = AT(both + (2 * (band + i) + 1) * width + c + k);
                    transpose(square);
                    UNROLL for (int i = 0; i < LANES; i++) AT(values + (k + i) * BANDS + band) = square[i];
                }
            panel_product((Sums){of_mix + group, BANDS, of_mix + group, BANDS}, (Rows){mixed + c, width, 1},
                          (Panels){values, 16, BANDS}, BANDS, BIN_WIDTH, BANDS);
            panel_product((Sums){both + width + c, 2 * width, (const float[BIN_WIDTH]){0}, 0},
                          (Rows){mix + group, 1, BANDS}, (Panels){mixed + c, 16, width}, BANDS, BANDS, BIN_WIDTH);
        }
        memset(of_rows, 0, sizeof(float) * BANDS * width);
        dense_backward(job, job->transposed, job->of_weights, both, 2 * width, 2 * width, normal, width, of_rows,
                       width, BANDS);
        normalise_backward(job->of_x + at, job->x + at, of_rows, width, width);
    }
}

static void merge_backward(const BandJob *job) {
    const int width = job->width;
    float rows[BANDS * MAX_BAND_WIDTH] ALIGNED, of_rows[BANDS * MAX_BAND_WIDTH] ALIGNED;
    for (ptrdiff_t t = 0; t < job->count; t++) {
        const float *transposed = job->transposed, *x = job->x + t * BANDS * width;
        float *of_weights = job->of_weights;
        normalise_rows(rows, width, x, BANDS, width);
        memset(of_rows, 0, sizeof(float) * BANDS * width);
        for (int s = 0; s < 3; s++) {
            const int outputs = SECTIONS[s].bins * BIN_WIDTH, first = SECTIONS[s].first_band * width;
            dense_backward(job, transposed, of_weights, job->y + t * BIN_FRAME + SECTIONS[s].first_bin * BIN_WIDTH,
                           outputs, outputs, rows + first, width, of_rows + first, width, SECTIONS[s].bands);
            transposed += dense_floats(job, width, outputs), of_weights += (width + 1) * outputs;
        }
        normalise_backward(job->of_x + t * BANDS * width, x, of_rows, width, width);
    }
}
