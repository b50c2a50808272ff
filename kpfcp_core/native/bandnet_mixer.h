/* What BandNet sees of a spectrum, and the spectrum that its controls make. networks/bandnet/mixer.py
 * is the definition. The lanes are neighbouring bins. */

enum { CANDIDATES = 7 };

/* i^(turns * bin), which every vector of bins starts at 1 */
INLINE cvec hop_turn(cvec x, const int turns) {
    static const float parts[4] = {1, 0, -1, 0};
    cvec turn, product = {{0}};
    UNROLL for (int i = 0; i < LANES; i++)
        turn.re[i] = parts[turns * i % 4], turn.im[i] = parts[(turns * i + 3) % 4];
    add_product(&product, x, turn);
    return product;
}

INLINE void find_candidates(cvec out[CANDIDATES], const MixerJob *job, ptrdiff_t t, int bin) {
    enum { ROW = 2 * (SEEN_BINS + 1) };
    const float *now = job->around + (t + FRAMES_BEFORE) * ROW + 2 * bin;
    cvec below = gather(now - 2, LANES), above = gather(now + 2, LANES);
    if (!bin) below.re[0] = below.im[0] = 0;
    out[0] = gather(now, LANES);
    out[1] = gather(job->tail + t * ROW + 2 * bin, LANES);
    out[2] = hop_turn(gather(now - ROW, LANES), 1);
    out[3] = hop_turn(gather(now - 2 * ROW, LANES), 2);
    out[4] = (cvec){-below.re, -below.im};
    out[5] = (cvec){-above.re, -above.im};
    out[6] = job->offline ? hop_turn(gather(now + ROW, LANES), 3) : gather(now - 4 * ROW, LANES);
}

INLINE vec squared(cvec x) { return x.re * x.re + x.im * x.im; }

/* LANES rows of 16 floats, from 16 vectors and to them. */
INLINE void store_planes(float *rows, vec planes[BIN_WIDTH]) {
    UNROLL for (int k = 0; k < BIN_WIDTH; k += LANES) {
        transpose(planes + k);
        UNROLL for (int i = 0; i < LANES; i++) AT(rows + i * BIN_WIDTH + k) = planes[k + i];
    }
}

INLINE void load_planes(vec planes[BIN_WIDTH], const float *rows) {
    UNROLL for (int k = 0; k < BIN_WIDTH; k += LANES) {
        UNROLL for (int i = 0; i < LANES; i++) planes[k + i] = AT(rows + i * BIN_WIDTH + k);
        transpose(planes + k);
    }
}

#define FOR_FRAMES_AND_BINS                      \
    for (ptrdiff_t t = 0; t < job->frames; t++) \
        for (int bin = 0; bin < SEEN_BINS; bin += LANES)

/* `given` is the level, and `out` the features. */
static void mixer_describe(const MixerJob *job) {
    FOR_FRAMES_AND_BINS {
        cvec x[CANDIDATES];
        vec planes[BIN_WIDTH];
        find_candidates(x, job, t, bin);
        const float scale = 1.f / job->given[t];
        UNROLL for (int k = 0; k < CANDIDATES; k++) x[k].re *= scale, x[k].im *= scale;
        const cvec dried = {x[0].re - x[1].re, x[0].im - x[1].im};
        const vec powers[2] = {squared(x[0]) + 1e-7f, squared(dried) + 1e-7f};
        UNROLL for (int k = 0; k < 2; k++) {
            const vec quarter = 0.25f * vlog(powers[k]);
            planes[k] = quarter + 1.5f, planes[2 + k] = vexp(quarter);
        }
        UNROLL for (int k = 1; k < CANDIDATES; k++) {
            cvec product = {{0}};
            add_inner(&product, x[0], x[k]);
            const vec norm = 2.f / (powers[0] + squared(x[k]));
            planes[2 + 2 * k] = product.re * norm, planes[3 + 2 * k] = product.im * norm;
        }
        store_planes(job->out + t * BIN_FRAME + bin * BIN_WIDTH, planes);
    }
}

/* The weighted sum, before its gain. */
INLINE cvec weigh(const vec controls[BIN_WIDTH], const cvec x[CANDIDATES]) {
    cvec sum = x[0];
    UNROLL for (int k = 0; k < CANDIDATES; k++)
        add_product(&sum, (cvec){controls[2 + 2 * k], controls[3 + 2 * k]}, x[k]);
    return sum;
}

INLINE vec gain_of(vec logit) { return vsigmoid(vmin(vmax(2.f * logit, splat(-30)), splat(30))); }

/* `given` is the controls, and `out` the spectrum, whose last bin is left as it is. */
static void mixer_combine(const MixerJob *job) {
    FOR_FRAMES_AND_BINS {
        cvec x[CANDIDATES];
        vec controls[BIN_WIDTH];
        find_candidates(x, job, t, bin);
        load_planes(controls, job->given + t * BIN_FRAME + bin * BIN_WIDTH);
        const cvec sum = weigh(controls, x);
        const vec gain = gain_of(controls[0]);
        scatter(job->out + 2 * (t * (SEEN_BINS + 1) + bin), (cvec){gain * sum.re, gain * sum.im}, LANES);
    }
}

/* `out` is the spectrum's gradient, and the controls in `given` are replaced by theirs. */
static void mixer_gradient(const MixerJob *job) {
    FOR_FRAMES_AND_BINS {
        cvec x[CANDIDATES];
        vec controls[BIN_WIDTH];
        float *rows = job->given + t * BIN_FRAME + bin * BIN_WIDTH;
        find_candidates(x, job, t, bin);
        load_planes(controls, rows);
        const cvec sum = weigh(controls, x);
        const vec gain = gain_of(controls[0]);
        cvec slope = gather(job->out + 2 * (t * (SEEN_BINS + 1) + bin), LANES);
        slope.re *= gain, slope.im *= gain;
        controls[0] = 2.f * (1.f - gain) * (slope.re * sum.re + slope.im * sum.im);
        controls[1] = (vec){0};
        UNROLL for (int k = 0; k < CANDIDATES; k++) {
            cvec product = {{0}};
            add_inner(&product, x[k], slope);
            controls[2 + 2 * k] = product.re, controls[3 + 2 * k] = product.im;
        }
        store_planes(rows, controls);
    }
}
