/* Extracts BandNet's input features from a spectrum, and applies its controls to make the output spectrum.
 * networks/bandnet/mixer.py is the definition. The lanes of a vector are neighbouring bins. */
#ifndef KPFCP_BANDNET_MIXER_H
#define KPFCP_BANDNET_MIXER_H
#include "../common/complex.h"
#include "../kernels.h"

enum { CANDIDATES = 7 };

/* Multiplies by i^(hops * bin), a steady tone's phase advance. That is 1 in the first lane of every vector. */
INLINE cvec advance_phase(cvec x, const int hops) {
    static const float cosines[4] = {1, 0, -1, 0};
    cvec rotation, product = {{0}};
    UNROLL for (int i = 0; i < LANES; i++)
        rotation.re[i] = cosines[hops * i % 4], rotation.im[i] = cosines[(hops * i + 3) % 4];
    add_product(&product, x, rotation);
    return product;
}

INLINE void load_candidates(cvec out[CANDIDATES], const MixerJob *job, ptrdiff_t t, int bin) {
    enum { ROW = 2 * BINS };
    const float *current = job->mixture + (t + FRAMES_BEFORE) * ROW + 2 * bin;
    cvec below = load_complex(current - 2, LANES), above = load_complex(current + 2, LANES);
    if (!bin) below.re[0] = below.im[0] = 0;
    out[0] = load_complex(current, LANES);
    out[1] = load_complex(job->tail + t * ROW + 2 * bin, LANES);
    out[2] = advance_phase(load_complex(current - ROW, LANES), 1);
    out[3] = advance_phase(load_complex(current - 2 * ROW, LANES), 2);
    out[4] = (cvec){-below.re, -below.im};
    out[5] = (cvec){-above.re, -above.im};
    out[6] = job->offline ? advance_phase(load_complex(current + ROW, LANES), 3)
                          : load_complex(current - 4 * ROW, LANES);
}

INLINE vec compute_power(cvec x) { return x.re * x.re + x.im * x.im; }

/* These two convert between LANES rows of 16 channels in memory and one vector for each channel. */
INLINE void store_channels(float *rows, vec channels[BIN_WIDTH]) {
    UNROLL for (int k = 0; k < BIN_WIDTH; k += LANES) {
        transpose(channels + k);
        UNROLL for (int i = 0; i < LANES; i++) AT(rows + i * BIN_WIDTH + k) = channels[k + i];
    }
}

INLINE void load_channels(vec channels[BIN_WIDTH], const float *rows) {
    UNROLL for (int k = 0; k < BIN_WIDTH; k += LANES) {
        UNROLL for (int i = 0; i < LANES; i++) channels[k + i] = AT(rows + i * BIN_WIDTH + k);
        transpose(channels + k);
    }
}

#define FOR_FRAMES_AND_BINS                     \
    for (ptrdiff_t t = 0; t < job->frames; t++) \
        for (int bin = 0; bin < INPUT_BINS; bin += LANES)

/* Fills `features` from the spectra and `level`. */
static void mixer_extract_features(const MixerJob *job) {
    FOR_FRAMES_AND_BINS {
        cvec x[CANDIDATES];
        vec channels[BIN_WIDTH];
        load_candidates(x, job, t, bin);
        const float scale = 1.f / job->level[t];
        UNROLL for (int k = 0; k < CANDIDATES; k++) x[k].re *= scale, x[k].im *= scale;
        const cvec without_tail = {x[0].re - x[1].re, x[0].im - x[1].im};
        const vec powers[2] = {compute_power(x[0]) + 1e-7f, compute_power(without_tail) + 1e-7f};
        UNROLL for (int k = 0; k < 2; k++) {
            const vec log_power = 0.25f * vlog(powers[k]);
            channels[k] = log_power + 1.5f, channels[2 + k] = vexp(log_power);
        }
        UNROLL for (int k = 1; k < CANDIDATES; k++) {
            cvec product = {{0}};
            add_conj_product(&product, x[0], x[k]);
            const vec norm = 2.f / (powers[0] + compute_power(x[k]));
            channels[2 + 2 * k] = product.re * norm, channels[3 + 2 * k] = product.im * norm;
        }
        store_channels(job->features + t * FRAME_FLOATS + bin * BIN_WIDTH, channels);
    }
}

/* Returns the mixture plus the weighted candidates, before the gain is applied. */
INLINE cvec sum_weighted(const vec controls[BIN_WIDTH], const cvec x[CANDIDATES]) {
    cvec sum = x[0];
    UNROLL for (int k = 0; k < CANDIDATES; k++)
        add_product(&sum, (cvec){controls[2 + 2 * k], controls[3 + 2 * k]}, x[k]);
    return sum;
}

INLINE vec compute_gain(vec logit) { return vsigmoid(vmin(vmax(2.f * logit, splat(-30)), splat(30))); }

/* Fills `output`, except for its last bin, from the spectra and `controls`. */
static void mixer_combine(const MixerJob *job) {
    FOR_FRAMES_AND_BINS {
        cvec x[CANDIDATES];
        vec controls[BIN_WIDTH];
        load_candidates(x, job, t, bin);
        load_channels(controls, job->controls + t * FRAME_FLOATS + bin * BIN_WIDTH);
        const cvec sum = sum_weighted(controls, x);
        const vec gain = compute_gain(controls[0]);
        store_complex(job->output + 2 * (t * BINS + bin), (cvec){gain * sum.re, gain * sum.im}, LANES);
    }
}

/* Replaces `controls` with their gradient. Here `output` holds the gradient of the output spectrum. */
static void mixer_backward(const MixerJob *job) {
    FOR_FRAMES_AND_BINS {
        cvec x[CANDIDATES];
        vec controls[BIN_WIDTH];
        float *rows = job->controls + t * FRAME_FLOATS + bin * BIN_WIDTH;
        load_candidates(x, job, t, bin);
        load_channels(controls, rows);
        const cvec sum = sum_weighted(controls, x);
        const vec gain = compute_gain(controls[0]);
        cvec grad_sum = load_complex(job->output + 2 * (t * BINS + bin), LANES);
        grad_sum.re *= gain, grad_sum.im *= gain;
        controls[0] = 2.f * (1.f - gain) * (grad_sum.re * sum.re + grad_sum.im * sum.im);
        controls[1] = (vec){0};
        UNROLL for (int k = 0; k < CANDIDATES; k++) {
            cvec product = {{0}};
            add_conj_product(&product, x[k], grad_sum);
            controls[2 + 2 * k] = product.re, controls[3 + 2 * k] = product.im;
        }
        store_channels(rows, controls);
    }
}
#endif
