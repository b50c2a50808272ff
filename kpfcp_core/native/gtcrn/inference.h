/* Runs GTCRN a frame at a time. networks/gtcrn/model.py is the definition; networks/gtcrn/native.py folds in the batch
 * norms, and lays out the weights in the order in which they are taken here. */
#ifndef KPFCP_GTCRN_INFERENCE_H
#define KPFCP_GTCRN_INFERENCE_H
#include "../common/layers.h"
#include "../kernels.h"

/* The encoder halves 129 bands to 65, and again to the latent bands, with 16 channels each. */
enum { LATENT_BANDS = 33, LATENT_FLOATS = LATENT_BANDS * 16, TEMPORAL_BLOCKS = 6, MAX_DILATION = 5 };
_Static_assert(LATENT_BANDS * 3 * 16 <= MAX_GRU_GATES, "the GRU across time does not fit gru_step");

typedef struct {
    float rings[TEMPORAL_BLOCKS][(2 * MAX_DILATION + 1) * LATENT_FLOATS];
    float gate_hidden[TEMPORAL_BLOCKS][16], time_hidden[2][LATENT_FLOATS];
} GtcrnState;

INLINE void apply_prelu(float *x, int count, const float **weights) {
    const float slope = *take_weights(weights, 8);
    for (int i = 0; i < count; i += LANES) AT(x + i) = prelu(AT(x + i), slope);
}

/* Updates x (latent bands, 16) in place. `ring` is a ring buffer of the last 2 * dilation + 1 expanded frames. */
static void run_temporal_block(float *x, float *ring, float *hidden, int dilation, int64_t position,
                               const float **weights) {
    float half[(LATENT_BANDS + 2) * 8] ALIGNED = {0}, wide[LATENT_FLOATS] ALIGNED, y[LATENT_BANDS * 8] ALIGNED;
    float energy[8] ALIGNED, projected[48] ALIGNED, gate[8] ALIGNED;
    const int slots = 2 * dilation + 1;
    const float *frames[3];
    for (int i = 0; i < 3; i++) frames[i] = ring + (position + 1 + i * dilation) % slots * LATENT_FLOATS;
    float *newest = (float *)frames[2];

    for (int f = 0; f < LATENT_BANDS; f++) memcpy(half + (f + 1) * 8, x + f * 16, sizeof(float) * 8);
    linear(newest, half, 8, LATENT_BANDS, 24, 16, weights);
    apply_prelu(newest, LATENT_FLOATS, weights);
    const float *taps = take_weights(weights, 9 * 16);
    depthwise_conv(wide, frames, taps, take_weights(weights, 16), LATENT_BANDS);
    apply_prelu(wide, LATENT_FLOATS, weights);
    linear(y, wide, 16, LATENT_BANDS, 16, 8, weights);

    for (int c = 0; c < 8; c += LANES) {
        vec sum = {0};
        for (int f = 0; f < LATENT_BANDS; f++) sum += AT(y + f * 8 + c) * AT(y + f * 8 + c);
        AT(energy + c) = sum * (1.f / LATENT_BANDS);
    }
    linear(projected, energy, 0, 1, 8, 48, weights);
    gru_step(hidden, hidden, projected, 1, 16, take_weights(weights, count_gru_weights(16)));
    linear(gate, hidden, 0, 1, 16, 8, weights);
    for (int c = 0; c < 8; c += LANES) AT(gate + c) = vsigmoid(AT(gate + c));

    for (int f = 0; f < LATENT_BANDS; f++) {
        float untouched[8];
        memcpy(untouched, x + f * 16 + 8, sizeof untouched);
        for (int c = 0; c < 8; c++) x[f * 16 + 2 * c] = y[f * 8 + c] * gate[c], x[f * 16 + 2 * c + 1] = untouched[c];
    }
}

/* Computes x += layer_norm(linear(y)). */
static void add_normed_linear(float *x, const float *y, const float **weights) {
    float z[LATENT_FLOATS] ALIGNED;
    linear(z, y, 16, LATENT_BANDS, 16, 16, weights);
    vec sum = {0}, squares = {0};
    for (int i = 0; i < LATENT_FLOATS; i += LANES) sum += AT(z + i);
    const float mean = sum_lanes(sum) / LATENT_FLOATS;
    for (int i = 0; i < LATENT_FLOATS; i += LANES) squares += (AT(z + i) - mean) * (AT(z + i) - mean);
    const float scale = 1 / __builtin_sqrtf(sum_lanes(squares) / LATENT_FLOATS + 1e-8f);
    const float *gain = take_weights(weights, LATENT_FLOATS), *shift = take_weights(weights, LATENT_FLOATS);
    for (int i = 0; i < LATENT_FLOATS; i += LANES)
        AT(x + i) += (AT(z + i) - mean) * scale * AT(gain + i) + AT(shift + i);
}

static void run_dual_path_block(float *x, float *hidden, const float **weights) {
    float projected[LATENT_BANDS * 48] ALIGNED, y[(LATENT_BANDS + 2) * 16] ALIGNED = {0};
    linear(projected, x, 16, LATENT_BANDS, 16, 48, weights); /* The upward GRU's gates come first. */
    const float *up = take_weights(weights, count_gru_weights(8)), *down = take_weights(weights, count_gru_weights(8));
    for (int f = 0, g = LATENT_BANDS - 1; f < LATENT_BANDS; f++, g--) {
        gru_step(y + (f + 1) * 16, y + f * 16, projected + f * 48, 1, 8, up);
        gru_step(y + (g + 1) * 16 + 8, y + (g + 2) * 16 + 8, projected + g * 48 + 24, 1, 8, down);
    }
    add_normed_linear(x, y + 16, weights);
    linear(projected, x, 16, LATENT_BANDS, 16, 48, weights);
    gru_step(hidden, hidden, projected, LATENT_BANDS, 16, take_weights(weights, count_gru_weights(16)));
    add_normed_linear(x, hidden, weights);
}

/* A bin is shared between the band below it and, by `upper_share[bin]`, the next. Zero marks a band's centre. */
#define FOR_BINS_AND_BANDS \
    for (int bin = 0, band = 0; bin < BINS; bin++, band += bin < BINS && upper_share[bin] == 0 && band < 128)

static void gtcrn_run_frame(const float *in, float *out, GtcrnState *state, int64_t position, const float *cursor) {
    static const int dilations[TEMPORAL_BLOCKS] = {1, 2, MAX_DILATION, MAX_DILATION, 2, 1};
    const float **weights = &cursor, *upper_share = take_weights(weights, 264);
    /* The rows of zeros around each array are the convolutions' padding. */
    float bands[132][3] = {{0}}, features[133][9] = {{0}}, first[69 * 16] ALIGNED = {0};
    float skips[4][LATENT_FLOATS] ALIGNED, padded[(LATENT_BANDS + 2) * 16] ALIGNED = {0}, *x = padded + 16;
    float last[68 * 16] ALIGNED = {0}, mask[65 * 8] ALIGNED, pairs[132 * 2] ALIGNED = {0};

    FOR_BINS_AND_BANDS {
        const float re = in[2 * bin], im = in[2 * bin + 1];
        const float value[3] = {__builtin_sqrtf(re * re + im * im + 1e-12f), re, im};
        for (int c = 0; c < 3; c++) {
            bands[band + 1][c] += (1 - upper_share[bin]) * value[c];
            bands[band + 2][c] += upper_share[bin] * value[c];
        }
    }
    for (int f = 0; f < 129; f++) memcpy(features[f + 2], (float *)bands + 3 * f, sizeof features[0]);
    linear(first + 32, (float *)features, 18, 65, 45, 16, weights);
    apply_prelu(first + 32, 65 * 16, weights);
    linear(x, first, 32, LATENT_BANDS, 80, 16, weights);
    apply_prelu(x, LATENT_FLOATS, weights);

    memcpy(skips[0], x, sizeof skips[0]);
    for (int i = 0; i < TEMPORAL_BLOCKS; i++) {
        if (i == 3)
            for (int k = 0; k < 2; k++) run_dual_path_block(x, state->time_hidden[k], weights);
        if (i >= 3) add_arrays(x, x, skips[TEMPORAL_BLOCKS - i], LATENT_FLOATS);
        run_temporal_block(x, state->rings[i], state->gate_hidden[i], dilations[i], position, weights);
        if (i < 3) memcpy(skips[i + 1], x, sizeof skips[0]);
    }

    /* A transposed convolution makes two bands from each one; the very last is dropped. */
    add_arrays(x, x, skips[0], LATENT_FLOATS);
    linear(last + 16, padded, 16, LATENT_BANDS, 48, 32, weights);
    apply_prelu(last + 16, 65 * 16, weights);
    add_arrays(last + 16, last + 16, first + 32, 65 * 16);
    memset(last + 66 * 16, 0, sizeof(float) * 16);
    linear(mask, last, 16, 65, 48, 8, weights);
    for (int f = 0; f < 65; f++) memcpy(pairs + 4 * f, mask + 8 * f, sizeof(float) * 4);
    for (int i = 0; i < 132 * 2; i += LANES) AT(pairs + i) = vtanh(AT(pairs + i));

    FOR_BINS_AND_BANDS {
        const float *m = pairs + 2 * band;
        const float re = m[0] + upper_share[bin] * (m[2] - m[0]), im = m[1] + upper_share[bin] * (m[3] - m[1]);
        out[2 * bin] = in[2 * bin] * re - in[2 * bin + 1] * im;
        out[2 * bin + 1] = in[2 * bin] * im + in[2 * bin + 1] * re;
    }
}

static void gtcrn_run(const NetworkJob *job) {
    for (ptrdiff_t t = 0; t < job->frames; t++)
        gtcrn_run_frame(job->input + t * 2 * BINS, job->output + t * 2 * BINS, (GtcrnState *)job->state,
                        job->position + t, job->weights);
}

static const Network gtcrn_network = {.run = gtcrn_run, .format = "Zf", .inputs = BINS, .outputs = BINS,
                                      .weight_floats = 27928, .state_floats = sizeof(GtcrnState) / sizeof(float)};
#endif
