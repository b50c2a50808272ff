/* The refiner's network, a frame at a time. refiner/model.py is the definition. */

static void refiner_frame(const float *features, float *out, RefinerState *state,
                          const float *cursor) {
    enum { F = REFINER_FEATURES, H = REFINER_CONTEXT };
    const float **weights = &cursor;
    float pooled[32 * 3] = {0}, projected[33 * 48] ALIGNED, context[33 * 16] ALIGNED;
    float padded[259 * F] = {0}, x[257 * 16] ALIGNED, y[259 * 16] ALIGNED = {0};

    for (int bin = 0; bin < 256; bin++)
        for (int c = 0; c < 3; c++) pooled[bin / 8 * 3 + c] += features[bin * F + c] / 8;
    dense(projected, pooled, 0, 1, 32 * 3, 3 * H, weights);
    recur(state->context, state->context, projected, 1, H, take(weights, recurrent_floats(H)));
    dense(context, state->context, 0, 1, H, 33 * 16, weights);

    memcpy(padded + F, features, sizeof(float) * 257 * F);
    dense(x, padded, F, 257, 3 * F, 16, weights);
    for (int bin = 0; bin < 257; bin++) add(x + bin * 16, x + bin * 16, context + bin / 8 * 16, 16);
    for (int i = 0; i < 257 * 16; i += LANES) AT(x + i) = vmax(AT(x + i), (vec){0});

    const float *input = take(weights, 17 * 48), *inner = take(weights, recurrent_floats(16));
    for (int bin = 0; bin < 257; bin += 30) {
        const int count = bin + 30 > 257 ? 257 - bin : 30;
        dense(projected, x + bin * 16, 16, count, 16, 48, &(const float *){input});
        recur(state->bins + bin * 16, state->bins + bin * 16, projected, count, 16, inner);
    }
    add(y + 16, x, state->bins, 257 * 16);
    dense(x, y, 16, 257, 48, 16, weights);
    for (int i = 0; i < 257 * 16; i += LANES) AT(x + i) = vmax(AT(x + i), (vec){0});
    dense(out, x, 16, 257, 16, REFINER_OUTPUTS, weights);
}

static void refiner_run(const NetworkJob *job) {
    for (ptrdiff_t t = 0; t < job->frames; t++)
        refiner_frame(job->input + t * 257 * REFINER_FEATURES,
                      job->output + t * 257 * REFINER_OUTPUTS, (RefinerState *)job->state,
                      job->weights);
}
