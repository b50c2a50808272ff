/* Runs the retired refiner a frame at a time, for weights that have no BandNet. Its torch model is the definition. */
#ifndef KPFCP_LEGACY_REFINER_H
#define KPFCP_LEGACY_REFINER_H
#include "../common/layers.h"
#include "../kernels.h"

enum { REFINER_FEATURES = 12, REFINER_CONTEXT = 48, REFINER_WIDTH = 24, REFINER_OUTPUTS = 8 };

typedef struct { float context[REFINER_CONTEXT], bins[BINS * REFINER_WIDTH]; } RefinerState;

static void refiner_run_frame(const float *features, float *out, RefinerState *state, const float *cursor) {
    enum { F = REFINER_FEATURES, H = REFINER_CONTEXT, W = REFINER_WIDTH, TILE = 18 };
    _Static_assert(TILE * 3 * W <= MAX_GRU_GATES, "a tile does not fit gru_step");
    const float **weights = &cursor;
    float pooled[32 * 3] = {0}, projected[TILE * 3 * W] ALIGNED, context[33 * W] ALIGNED;
    float padded[(BINS + 2) * F] = {0}, x[BINS * W] ALIGNED, y[(BINS + 2) * W] ALIGNED = {0};

    for (int bin = 0; bin < BINS - 1; bin++)
        for (int c = 0; c < 3; c++) pooled[bin / 8 * 3 + c] += features[bin * F + c] / 8;
    linear(projected, pooled, 0, 1, 32 * 3, 3 * H, weights);
    gru_step(state->context, state->context, projected, 1, H, take_weights(weights, count_gru_weights(H)));
    linear(context, state->context, 0, 1, H, 33 * W, weights);

    memcpy(padded + F, features, sizeof(float) * BINS * F);
    linear(x, padded, F, BINS, 3 * F, W, weights);
    for (int bin = 0; bin < BINS; bin++) add_arrays(x + bin * W, x + bin * W, context + bin / 8 * W, W);
    for (int i = 0; i < BINS * W; i += LANES) AT(x + i) = vmax(AT(x + i), (vec){0});

    const float *gru_ih = take_weights(weights, (W + 1) * 3 * W), *gru_hh = take_weights(weights, count_gru_weights(W));
    for (int bin = 0; bin < BINS; bin += TILE) {
        const int count = bin + TILE > BINS ? BINS - bin : TILE;
        linear(projected, x + bin * W, W, count, W, 3 * W, &(const float *){gru_ih});
        gru_step(state->bins + bin * W, state->bins + bin * W, projected, count, W, gru_hh);
    }
    add_arrays(y + W, x, state->bins, BINS * W);
    linear(x, y, W, BINS, 3 * W, W, weights);
    for (int i = 0; i < BINS * W; i += LANES) AT(x + i) = vmax(AT(x + i), (vec){0});
    linear(out, x, W, BINS, W, REFINER_OUTPUTS, weights);
}

static void refiner_run(const NetworkJob *job) {
    for (ptrdiff_t t = 0; t < job->frames; t++)
        refiner_run_frame(job->input + t * BINS * REFINER_FEATURES, job->output + t * BINS * REFINER_OUTPUTS,
                          (RefinerState *)job->state, job->weights);
}

static const Network refiner_network = {
    .run = refiner_run, .format = "f", .inputs = BINS * REFINER_FEATURES, .outputs = BINS * REFINER_OUTPUTS,
    .weight_floats = 66272, .state_floats = sizeof(RefinerState) / sizeof(float)};
#endif
