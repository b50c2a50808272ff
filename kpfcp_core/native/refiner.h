/* The refiner's network, a frame at a time. refiner/model.py is the definition. */

static void refiner_frame(const float *features, float *out, RefinerState *state,
                          const float *cursor) {
    enum { F = REFINER_FEATURES, H = REFINER_CONTEXT, W = REFINER_WIDTH, TILE = 18 };
    const float **weights = &cursor;
    float pooled[32 * 3] = {0}, projected[TILE * 3 * W] ALIGNED, context[33 * W] ALIGNED;
    float padded[259 * F] = {0}, x[257 * W] ALIGNED, y[259 * W] ALIGNED = {0};

    for (int bin = 0; bin < 256; bin++)
        for (int c = 0; c < 3; c++) pooled[bin / 8 * 3 + c] += features[bin * F + c] / 8;
    dense(projected, pooled, 0, 1, 32 * 3, 3 * H, weights);
    recur(state->context, state->context, projected, 1, H, take(weights, recurrent_floats(H)));
    dense(context, state->context, 0, 1, H, 33 * W, weights);

    memcpy(padded + F, features, sizeof(float) * 257 * F);
    dense(x, padded, F, 257, 3 * F, W, weights);
    for (int bin = 0; bin < 257; bin++) add(x + bin * W, x + bin * W, context + bin / 8 * W, W);
    for (int i = 0; i < 257 * W; i += LANES) AT(x + i) = vmax(AT(x + i), (vec){0});

    const float *input = take(weights, (W + 1) * 3 * W), *inner = take(weights, recurrent_floats(W));
    for (int bin = 0; bin < 257; bin += TILE) {
        const int count = bin + TILE > 257 ? 257 - bin : TILE;
        dense(projected, x + bin * W, W, count, W, 3 * W, &(const float *){input});
        recur(state->bins + bin * W, state->bins + bin * W, projected, count, W, inner);
    }
    add(y + W, x, state->bins, 257 * W);
    dense(x, y, W, 257, 3 * W, W, weights);
    for (int i = 0; i < 257 * W; i += LANES) AT(x + i) = vmax(AT(x + i), (vec){0});
    dense(out, x, W, 257, W, REFINER_OUTPUTS, weights);
}

static void refiner_run(const NetworkJob *job) {
    for (ptrdiff_t t = 0; t < job->frames; t++)
        refiner_frame(job->input + t * 257 * REFINER_FEATURES,
                      job->output + t * 257 * REFINER_OUTPUTS, (RefinerState *)job->state,
                      job->weights);
}
