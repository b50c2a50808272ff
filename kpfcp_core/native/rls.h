/* Recursive least squares, one bin a lane: the plain filter and the Kronecker one.
 *
 * The inverse covariance is kept as U D U^H (Bierman's update), which stays Hermitian and positive
 * in float32. U is unit upper triangular, and its columns are stored in interleaved pairs. */

typedef struct {
    vec re, im;
} cvec;

/* Digital silence grows D by 1 / forgetting a frame, for ever; and a D of zero would stay there. */
#define D_MAX 1e12f
#define D_MIN 1e-30f

INLINE void add_product(cvec *sum, cvec a, cvec b) {
    sum->re = sum->re + a.re * b.re - a.im * b.im;
    sum->im = sum->im + a.re * b.im + a.im * b.re;
}

/* sum += conj(a) b */
INLINE void add_inner(cvec *sum, cvec a, cvec b) {
    sum->re = sum->re + a.re * b.re + a.im * b.im;
    sum->im = sum->im + a.re * b.im - a.im * b.re;
}

/* The same, with its four products summed apart so that none waits for another. */
INLINE void add_inner_apart(vec sum[4], cvec a, cvec b) {
    sum[0] += a.re * b.re, sum[1] += a.im * b.im, sum[2] += a.re * b.im, sum[3] += a.im * b.re;
}

INLINE cvec join(const vec sum[4]) { return (cvec){sum[0] + sum[1], sum[2] - sum[3]}; }

typedef struct {
    cvec *u, *g;
    vec *d;
    int n;
} Rls;

INLINE Rls rls_at(vec **cursor, int n) {
    Rls rls = {(cvec *)*cursor, (cvec *)*cursor + n * (n - 1) / 2, *cursor + n * (n + 1), n};
    *cursor += rls_vectors(n);
    return rls;
}

typedef struct {
    cvec v, p;
} Column;

/* Fold one element f of U^H s into D and into the running denominator alpha. */
INLINE Column advance(cvec f, vec *d, vec *alpha, vec *inverse, float growth) {
    Column column = {{*d * f.re, *d * f.im}, {-f.re * *inverse, f.im * *inverse}};
    vec before = *alpha;
    *alpha = before + (column.v.re * f.re + column.v.im * f.im);
    *inverse = 1.f / *alpha;
    *d = vmax(vmin(*d * growth * (before * *inverse), splat(D_MAX)), splat(D_MIN));
    return column;
}

INLINE void update_element(cvec *u, cvec *b, Column column) {
    cvec old = *u, new = old;
    add_product(&new, *b, column.p);
    *u = new;
    add_product(b, old, column.v);
}

/* One frame. Returns the error before the update, or after it. `b` is scratch. */
static cvec rls_step(Rls rls, const cvec *restrict s, cvec *restrict b, cvec y,
                     vec weight, float forgetting, int before_update) {
    const int n = rls.n;
    const vec first = weight * forgetting;
    vec alpha = first, inverse = 1.f / alpha, fit[4] = {{0}};
    const float growth = 1.f / forgetting;
    for (int i = 0; i < n; i++) add_inner_apart(fit, rls.g[i], s[i]);
    cvec error = {y.re - join(fit).re, y.im - join(fit).im};

    /* An odd size has a lone first column, which is empty. The next pair's U^H s is summed before
     * this pair is updated, so that its divisions overlap with the update. */
    cvec *restrict u = rls.u;
    Column left = {0}, right = {0};
    if (n & 1) b[0] = advance(s[0], rls.d, &alpha, &inverse, growth).v;
    for (int j = (n & 1) - 2; j < n; j += 2) {
        const cvec *next = j < 0 ? u : u + 2 * j + 1;
        Column next_left = left, next_right = right;
        if (j + 2 < n) {
            vec one[4] = {s[j + 2].re, {0}, s[j + 2].im}, two[4] = {s[j + 3].re, {0}, s[j + 3].im};
            for (int i = 0; i < j + 2; i++) {
                add_inner_apart(one, next[2 * i], s[i]);
                add_inner_apart(two, next[2 * i + 1], s[i]);
            }
            add_inner_apart(two, next[2 * j + 4], s[j + 2]);
            next_left = advance(join(one), rls.d + j + 2, &alpha, &inverse, growth);
            next_right = advance(join(two), rls.d + j + 3, &alpha, &inverse, growth);
        }
        if (j >= 0) {
            for (int i = 0; i < j; i++) {
                cvec sum = b[i];
                update_element(u + 2 * i, &sum, left);
                update_element(u + 2 * i + 1, &sum, right);
                b[i] = sum;
            }
            update_element(u + 2 * j, &left.v, right);
            b[j] = left.v, b[j + 1] = right.v;
            u += 2 * j + 1;
        }
        left = next_left, right = next_right;
    }

    cvec step = {error.re * inverse, -error.im * inverse};
    for (int i = 0; i < n; i++) add_product(&rls.g[i], b[i], step);
    return before_update ? error : (cvec){error.re * (first * inverse), error.im * (first * inverse)};
}

INLINE void contract_tile(cvec *out, const cvec *g, const cvec *s, int count, int along, int across,
                          const int size) {
    cvec sum[5] = {{{0}}};
    for (int m = 0; m < count; m++)
        UNROLL for (int k = 0; k < size; k++) add_inner(&sum[k], g[m], s[m * along + k * across]);
    UNROLL for (int k = 0; k < size; k++) out[k] = sum[k];
}

/* out[p][k] = sum over m of conj(g[p][m]) s[m * along + k * across]: a short filter's regressor. */
static void contract(cvec *out, const cvec *g, const cvec *s, int order, int size, int across,
                     int count, int along) {
    for (int p = 0; p < order; p++, out += size, g += count) {
        int k = 0;
        for (; k + 5 <= size; k += 5) contract_tile(out + k, g, s + k * across, count, along, across, 5);
        for (; k + 4 <= size; k += 4) contract_tile(out + k, g, s + k * across, count, along, across, 4);
        for (; k < size; k++) contract_tile(out + k, g, s + k * across, count, along, across, 1);
    }
}

/* Put one lane's filter in its first state. */
static void rls_reset(const FilterJob *job, vec *state, Rls one, Rls two, int lane) {
    for (ptrdiff_t i = 0; i < filter_vectors(job); i++) state[i][lane] = 0;
    for (int i = 0; i < one.n; i++) one.d[i][lane] = job->initial_inverse;
    for (int i = 0; i < two.n; i++) two.d[i][lane] = job->initial_inverse;
    one.g[0].re[lane] = job->predictive ? 0 : 1;
    for (int p = 0; p < job->order; p++) two.g[p * job->k2 + p].re[lane] = 1;
}

INLINE cvec gather(const float *pairs, int count) {
    cvec x = {{0}};
    if (count == LANES)
        UNROLL for (int i = 0; i < LANES; i++) x.re[i] = pairs[2 * i], x.im[i] = pairs[2 * i + 1];
    else
        for (int i = 0; i < count; i++) x.re[i] = pairs[2 * i], x.im[i] = pairs[2 * i + 1];
    return x;
}

/* All frames for one group of bins, then the next, so that a group's state stays in cache. */
static void filter_run(const FilterJob *job) {
    const int k1 = job->k1, k2 = job->k2, order = job->order, taps = k1 * k2;
    for (ptrdiff_t bin = 0; bin < job->bins; bin += LANES) {
        const int count = job->bins - bin < LANES ? (int)(job->bins - bin) : LANES;
        vec *state = (vec *)job->state + bin / LANES * filter_vectors(job), *cursor = state;
        Rls one = rls_at(&cursor, order ? order * k1 : taps), two = rls_at(&cursor, order * k2);
        cvec *history = (cvec *)cursor; /* a ring, written twice so that every window is contiguous */
        cvec *regressor = (cvec *)job->scratch, *b = regressor + taps;
        if (job->position == 0)
            for (int lane = 0; lane < LANES; lane++) rls_reset(job, state, one, two, lane);

        for (ptrdiff_t t = 0; t < job->frames; t++) {
            const ptrdiff_t at = t * job->bins + bin;
            if (t + 1 < job->frames) {
                __builtin_prefetch(job->source + 2 * (at + job->bins));
                __builtin_prefetch(job->target + 2 * (at + job->bins));
                __builtin_prefetch(job->weight + at + job->bins);
                __builtin_prefetch(job->error + 2 * (at + job->bins), 1);
            }
            cvec *s = history + (taps - 1 - (job->position + t) % taps);
            s[0] = s[taps] = gather(job->source + 2 * at, count);
            cvec y = gather(job->target + 2 * at, count), error;
            vec weight = splat(1);
            if (count == LANES) weight = AT(job->weight + at);
            else memcpy(&weight, job->weight + at, sizeof(float) * count);

            if (order) {
                contract(regressor, two.g, s, order, k1, 1, k2, k1);
                error = rls_step(one, regressor, b, y, weight, job->forgetting[0], 1);
                contract(regressor, one.g, s, order, k2, k1, k1, 1);
                cvec after = rls_step(two, regressor, b, y, weight, job->forgetting[1], 0);
                if (!job->predictive) error = after;
            } else
                error = rls_step(one, s, b, y, weight, job->forgetting[0], job->predictive);

            for (int lane = 0; lane < count; lane++) {
                float *out = job->error + 2 * (at + lane);
                out[0] = error.re[lane], out[1] = error.im[lane];
                if (!__builtin_isfinite(out[0] + out[1])) { /* overflow: start this bin again */
                    out[0] = out[1] = 0;
                    rls_reset(job, state, one, two, lane);
                }
            }
        }
    }
}
