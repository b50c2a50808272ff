/* BandNet's layers, each over a run of steps or frames. networks/bandnet/model.py is the definition,
 * and networks/bandnet/native.py calls these in order. */

static const struct {
    int first_band, bands, first_bin, bins;
} SECTIONS[3] = {{0, 16, 0, 4}, {16, 8, 64, 8}, {24, 8, 128, 16}};

/* Rows that are `step` apart, times the next matrix. With `biased`, its biases follow it, and take the
 * place of what `out` held; otherwise the product is added to that. */
INLINE void band_product(const BandJob *job, float *out, const float *x, int step, int count, int depth,
                         int width, const float **weights, const int biased) {
    const float *matrix = take(weights, (job->numbers ? depth / 2 + (job->numbers == ROUNDED) : depth) * width);
    const Sums sums = {out, width, biased ? take(weights, width) : out, biased ? 0 : width};
#if LANES == 16
    if (job->numbers == BRIEF) return brief_product(sums, x, step, matrix, count, depth, width);
#endif
#ifdef INTRINSIC
    if (job->numbers == ROUNDED) return rounded_product(sums, x, step, matrix, count, depth, width);
#endif
    panel_product(sums, (Rows){x, step, 1}, (Panels){matrix, depth * 16, 16}, count, depth, width);
}

/* A linear layer on every band, added to `out`. */
INLINE void add_dense(const BandJob *job, float *out, const float *x, int step, const float **weights) {
    const int width = job->width;
    band_product(job, out, x, step, BANDS, width, width, weights, 0);
    const float *bias = take(weights, width);
    for (int band = 0; band < BANDS; band++)
        for (int c = 0; c < width; c += LANES) AT(out + band * width + c) += AT(bias + c);
}

/* x (steps, stride, bins, 16) -> y (steps, bands, width) */
static void bandnet_split(const BandJob *job) {
    const int width = job->width;
    for (ptrdiff_t t = 0; t < job->count; t++) {
        const float *weights = job->weights, *x = job->x + t * job->stride * BIN_FRAME;
        float *y = job->y + t * BANDS * width;
        memcpy(y, take(&weights, BANDS * width), sizeof(float) * BANDS * width);
        for (int s = 0; s < 3; s++)
            for (int frame = 0; frame < job->stride; frame++) {
                const int depth = SECTIONS[s].bins * BIN_WIDTH;
                band_product(job, y + SECTIONS[s].first_band * width,
                             x + frame * BIN_FRAME + SECTIONS[s].first_bin * BIN_WIDTH, depth,
                             SECTIONS[s].bands, depth, width, &weights, 0);
            }
    }
}

/* Copies each band's output and cell to a step of `kept`. */
INLINE void keep_state(const BandJob *job, ptrdiff_t step) {
    const int width = job->width;
    for (int band = 0; band < BANDS; band++)
        for (int c = 0; c < 2 * width; c += LANES)
            AT(job->kept + (step * BANDS + band) * KEPT_WIDTHS * width + c) = AT(job->state + (3 * band + 1) * width + c);
}

/* One direction of a block's LSTM over x (steps, bands, width). What it recalls is added to y, which
 * may be x. A band's state is its input, its output and its cell. `kept`, if there is one, gets the
 * first state and then each step's, with its gates. */
static void bandnet_recall(const BandJob *job) {
    const int width = job->width;
    float gates[BANDS * 4 * MAX_BAND_WIDTH] ALIGNED;
    if (job->kept) keep_state(job, 0);
    for (ptrdiff_t step = 0; step < job->count; step++) {
        const ptrdiff_t at = (job->reverse ? job->count - 1 - step : step) * BANDS * width;
        const float *weights = job->weights;
        normalise_rows(job->state, 3 * width, job->x + at, BANDS, width);
        band_product(job, gates, job->state, 3 * width, BANDS, 2 * width, 4 * width, &weights, 1);
        for (int band = 0; band < BANDS; band++) {
            float *gate = gates + band * 4 * width, *cell = job->state + (3 * band + 2) * width;
            for (int c = 0; job->kept && c < KEPT_WIDTHS * width; c += 16)
                __builtin_prefetch(job->kept + ((step + 1) * BANDS + band) * KEPT_WIDTHS * width + c, 1, 2);
            for (int c = 0; c < width; c += LANES)
                AT(cell + c) = gate_sigmoid(AT(gate + width + c)) * AT(cell + c) +
                               gated_tanh(AT(gate + c), AT(gate + 2 * width + c));
        }
        for (int band = 0; band < BANDS; band++) {
            float *gate = gates + (4 * band + 3) * width, *out = job->state + (3 * band + 1) * width;
            for (int c = 0; c < width; c += LANES)
                AT(out + c) = gated_tanh(AT(gate + c), AT(out + width + c));
        }
        add_dense(job, job->y + at, job->state + width, 3 * width, &weights);
        if (!job->kept) continue;
        keep_state(job, step + 1);
        for (int band = 0; band < BANDS; band++)
            for (int c = 0; c < 4 * width; c += LANES)
                AT(job->kept + (((step + 1) * BANDS + band) * KEPT_WIDTHS + 2) * width + c) = AT(gates + band * 4 * width + c);
    }
}

/* One step's `normal` rows, their gates and values in `both`, and the values `mixed` across the bands,
 * which may take the place of `normal`. Returns the weights that follow. */
INLINE const float *mix_bands(const BandJob *job, const float *x, float *normal, float *both, float *mixed) {
    const int width = job->width;
    const float *weights = job->weights;
    normalise_rows(normal, width, x, BANDS, width);
    band_product(job, both, normal, width, BANDS, width, 2 * width, &weights, 1);
    for (int c = 0; c < width; c += BIN_WIDTH)
        panel_product((Sums){mixed + c, width, (const float[BIN_WIDTH]){0}, 0},
                      (Rows){take(&weights, BANDS * BANDS), BANDS, 1},
                      (Panels){both + width + c, 16, 2 * width}, BANDS, BANDS, BIN_WIDTH);
    return weights;
}

INLINE void open_gates(float *out, const float *mixed, const float *both, int width) {
    for (int band = 0; band < BANDS; band++)
        for (int c = 0; c < width; c += LANES) {
            const vec gate = AT(both + band * 2 * width + c);
            AT(out + band * width + c) = AT(mixed + band * width + c) * (gate * gate_sigmoid(gate));
        }
}

/* A block's gates across the bands of x (steps, bands, width), added to y, which may be x. */
static void bandnet_gate(const BandJob *job) {
    const int width = job->width;
    float rows[BANDS * MAX_BAND_WIDTH] ALIGNED, both[BANDS * 2 * MAX_BAND_WIDTH] ALIGNED;
    for (ptrdiff_t at = 0; at < job->count * BANDS * width; at += BANDS * width) {
        const float *weights = mix_bands(job, job->x + at, rows, both, rows);
        open_gates(rows, rows, both, width);
        add_dense(job, job->y + at, rows, width, &weights);
    }
}

/* x (steps, bands, width) -> y (steps, bins, 16) */
static void bandnet_merge(const BandJob *job) {
    const int width = job->width;
    float rows[BANDS * MAX_BAND_WIDTH] ALIGNED;
    for (ptrdiff_t t = 0; t < job->count; t++) {
        const float *weights = job->weights;
        normalise_rows(rows, width, job->x + t * BANDS * width, BANDS, width);
        for (int s = 0; s < 3; s++)
            band_product(job, job->y + t * BIN_FRAME + SECTIONS[s].first_bin * BIN_WIDTH,
                         rows + SECTIONS[s].first_band * width, width, SECTIONS[s].bands, width,
                         SECTIONS[s].bins * BIN_WIDTH, &weights, 1);
    }
}
