/* GTCRN inference, a frame at a time. gtcrn/model.py is the definition; gtcrn/native.py folds the
 * batch norms, and lays out the weights in the order in which they are taken here. */

INLINE void activate(float *x, int count, const float **weights) {
    const float slope = *take(weights, 8);
    for (int i = 0; i < count; i += LANES) AT(x + i) = prelu(AT(x + i), slope);
}

INLINE void add(float *out, const float *a, const float *b, int count) {
    for (int i = 0; i < count; i += LANES) AT(out + i) = AT(a + i) + AT(b + i);
}

/* `x` is (33, 16), changed in place. `ring` holds the last 2 * dilation + 1 expanded frames. */
static void temporal_block(float *x, float *ring, float *hidden, int dilation, int64_t position,
                           const float **weights) {
    float half[35 * 8] ALIGNED = {0}, wide[33 * 16] ALIGNED, y[33 * 8] ALIGNED;
    float energy[8] ALIGNED, projected[48] ALIGNED, gate[8] ALIGNED;
    const int slots = 2 * dilation + 1;
    const float *frames[3];
    for (int i = 0; i < 3; i++) frames[i] = ring + (position + 1 + i * dilation) % slots * 33 * 16;
    float *newest = (float *)frames[2];

    for (int f = 0; f < 33; f++) memcpy(half + (f + 1) * 8, x + f * 16, sizeof(float) * 8);
    dense(newest, half, 8, 33, 24, 16, weights);
    activate(newest, 33 * 16, weights);
    const float *kernel = take(weights, 9 * 16);
    depthwise(wide, frames, kernel, take(weights, 16), 33);
    activate(wide, 33 * 16, weights);
    dense(y, wide, 16, 33, 16, 8, weights);

    for (int c = 0; c < 8; c += LANES) {
        vec sum = {0};
        for (int f = 0; f < 33; f++) sum += AT(y + f * 8 + c) * AT(y + f * 8 + c);
        AT(energy + c) = sum * (1.f / 33);
    }
    dense(projected, energy, 0, 1, 8, 48, weights);
    recur(hidden, hidden, projected, 1, 16, take(weights, recurrent_floats(16)));
    dense(gate, hidden, 0, 1, 16, 8, weights);
    for (int c = 0; c < 8; c += LANES) AT(gate + c) = vsigmoid(AT(gate + c));

    for (int f = 0; f < 33; f++) {
        float untouched[8];
        memcpy(untouched, x + f * 16 + 8, sizeof untouched);
        for (int c = 0; c < 8; c++)
            x[f * 16 + 2 * c] = y[f * 8 + c] * gate[c], x[f * 16 + 2 * c + 1] = untouched[c];
    }
}

/* x += layer_norm(linear(y)) */
static void add_normalised(float *x, const float *y, const float **weights) {
    float z[33 * 16] ALIGNED;
    dense(z, y, 16, 33, 16, 16, weights);
    vec sum = {0}, squares = {0};
    for (int i = 0; i < 33 * 16; i += LANES) sum += AT(z + i);
    const float mean = lane_sum(sum) / (33 * 16);
    for (int i = 0; i < 33 * 16; i += LANES) squares += (AT(z + i) - mean) * (AT(z + i) - mean);
    const float scale = 1 / __builtin_sqrtf(lane_sum(squares) / (33 * 16) + 1e-8f);
    const float *gain = take(weights, 33 * 16), *shift = take(weights, 33 * 16);
    for (int i = 0; i < 33 * 16; i += LANES)
        AT(x + i) += (AT(z + i) - mean) * scale * AT(gain + i) + AT(shift + i);
}

static void dual_path_block(float *x, float *hidden, const float **weights) {
    float projected[33 * 48] ALIGNED, y[35 * 16] ALIGNED = {0};
    dense(projected, x, 16, 33, 16, 48, weights); /* upward gates, then downward ones */
    const float *up = take(weights, recurrent_floats(8)), *down = take(weights, recurrent_floats(8));
    for (int f = 0, g = 32; f < 33; f++, g--) {
        recur(y + (f + 1) * 16, y + f * 16, projected + f * 48, 1, 8, up);
        recur(y + (g + 1) * 16 + 8, y + (g + 2) * 16 + 8, projected + g * 48 + 24, 1, 8, down);
    }
    add_normalised(x, y + 16, weights);
    dense(projected, x, 16, 33, 16, 48, weights);
    recur(hidden, hidden, projected, 33, 16, take(weights, recurrent_floats(16)));
    add_normalised(x, hidden, weights);
}

/* A bin's share goes to the band below it and, by `upper[bin]`, to the next. A share of zero marks
 * a band's centre. */
#define FOR_BINS_AND_BANDS \
    for (int bin = 0, band = 0; bin < 257; bin++, band += bin < 257 && upper[bin] == 0 && band < 128)

static void gtcrn_frame(const float *in, float *out, GtcrnState *state, int64_t position,
                        const float *cursor) {
    static const int dilations[6] = {1, 2, 5, 5, 2, 1};
    const float **weights = &cursor, *upper = take(weights, 264);
    /* Rows of zeros around each array stand for the convolutions' padding. */
    float bands[132][3] = {{0}}, features[133][9] = {{0}}, first[69 * 16] ALIGNED = {0};
    float skips[4][33 * 16] ALIGNED, padded[35 * 16] ALIGNED = {0}, *x = padded + 16;
    float last[68 * 16] ALIGNED = {0}, mask[65 * 8] ALIGNED, pairs[132 * 2] ALIGNED = {0};

    FOR_BINS_AND_BANDS {
        const float re = in[2 * bin], im = in[2 * bin + 1];
        const float value[3] = {__builtin_sqrtf(re * re + im * im + 1e-12f), re, im};
        for (int c = 0; c < 3; c++) {
            bands[band + 1][c] += (1 - upper[bin]) * value[c];
            bands[band + 2][c] += upper[bin] * value[c];
        }
    }
    for (int f = 0; f < 129; f++) memcpy(features[f + 2], (float *)bands + 3 * f, sizeof features[0]);
    dense(first + 32, (float *)features, 18, 65, 45, 16, weights);
    activate(first + 32, 65 * 16, weights);
    dense(x, first, 32, 33, 80, 16, weights);
    activate(x, 33 * 16, weights);

    memcpy(skips[0], x, sizeof skips[0]);
    for (int i = 0; i < 6; i++) {
        if (i == 3)
            for (int k = 0; k < 2; k++) dual_path_block(x, state->across_time[k], weights);
        if (i >= 3) add(x, x, skips[6 - i], 33 * 16);
        temporal_block(x, state->rings[i], state->gates[i], dilations[i], position, weights);
        if (i < 3) memcpy(skips[i + 1], x, sizeof skips[0]);
    }

    /* A transposed convolution makes two bands of each one; the very last is dropped. */
    add(x, x, skips[0], 33 * 16);
    dense(last + 16, padded, 16, 33, 48, 32, weights);
    activate(last + 16, 65 * 16, weights);
    add(last + 16, last + 16, first + 32, 65 * 16);
    memset(last + 66 * 16, 0, sizeof(float) * 16);
    dense(mask, last, 16, 65, 48, 8, weights);
    for (int f = 0; f < 65; f++) memcpy(pairs + 4 * f, mask + 8 * f, sizeof(float) * 4);
    for (int i = 0; i < 132 * 2; i += LANES) AT(pairs + i) = vtanh(AT(pairs + i));

    FOR_BINS_AND_BANDS {
        const float *m = pairs + 2 * band;
        const float re = m[0] + upper[bin] * (m[2] - m[0]), im = m[1] + upper[bin] * (m[3] - m[1]);
        out[2 * bin] = in[2 * bin] * re - in[2 * bin + 1] * im;
        out[2 * bin + 1] = in[2 * bin] * im + in[2 * bin + 1] * re;
    }
}

static void gtcrn_run(const NetworkJob *job) {
    for (ptrdiff_t t = 0; t < job->frames; t++)
        gtcrn_frame(job->input + t * 514, job->output + t * 514, (GtcrnState *)job->state,
                    job->position + t, job->weights);
}
