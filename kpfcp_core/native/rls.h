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
    float forgetting, d_max;
} Rls;

INLINE Rls rls_at(vec **cursor, int n, float forgetting, float d_max) {
    cvec *u = (cvec *)*cursor;
    Rls rls = {u, u + n * (n - 1) / 2, *cursor + n * (n + 1), n, forgetting, d_max};
    *cursor += rls_vectors(n);
    return rls;
}

typedef struct {
    cvec v, p;
} Column;

/* Fold one element f of U^H s into D and into the running denominator alpha. */
INLINE Column advance(cvec f, vec *d, vec *alpha, vec *inverse, float growth, float d_max) {
    Column column = {{*d * f.re, *d * f.im}, {-f.re * *inverse, f.im * *inverse}};
    vec before = *alpha;
    *alpha = before + (column.v.re * f.re + column.v.im * f.im);
    *inverse = 1.f / *alpha;
    *d = vmax(vmin(*d * growth * (before * *inverse), splat(d_max)), splat(D_MIN));
    return column;
}

INLINE void update_element(cvec *u, cvec *b, Column column) {
    cvec old = *u, new = old;
    add_product(&new, *b, column.p);
    *u = new;
    add_product(b, old, column.v);
}

INLINE void update_row(cvec *pair, cvec *b, Column left, Column right) {
    cvec sum = *b;
    update_element(pair, &sum, left);
    update_element(pair + 1, &sum, right);
    *b = sum;
}

INLINE void sum_row(cvec f[2], const cvec *pair, cvec s) {
    add_inner(&f[0], pair[0], s);
    add_inner(&f[1], pair[1], s);
}

/* y - g^H s */
INLINE cvec rls_error(Rls rls, const cvec *s, cvec y) {
    vec even[4] = {{0}}, odd[4] = {{0}};
    if (rls.n & 1) add_inner_apart(even, rls.g[0], s[0]);
    for (int i = rls.n & 1; i < rls.n; i += 2) {
        add_inner_apart(odd, rls.g[i], s[i]);
        add_inner_apart(even, rls.g[i + 1], s[i + 1]);
    }
    return (cvec){y.re - join(even).re - join(odd).re, y.im - join(even).im - join(odd).im};
}

/* One frame: turns the error before the update into the error after it. `b` is scratch. */
static void rls_step(const Rls *state, const cvec *restrict s, cvec *restrict b, cvec *error,
                     vec weight) {
    const Rls rls = *state;
    const int n = rls.n;
    const vec first = weight * rls.forgetting;
    vec alpha = first, inverse = 1.f / alpha;
    const float growth = 1.f / rls.forgetting;

    /* Three pairs of columns are under way at once, so that nothing waits for a sum or a division:
     * pair j is updated, pair j + 2 is folded into D, and pair j + 4 has its U^H s summed. An odd
     * size has a lone first column, which is empty. */
    Column left = {0}, right = {0};
    cvec f[2] = {0};
    if (n & 1) b[0] = advance(s[0], rls.d, &alpha, &inverse, growth, rls.d_max).v;
    for (ptrdiff_t j = (n & 1) - 4; j < n; j += 2) {
        Column next_left = left, next_right = right;
        if (j + 2 >= 0 && j + 2 < n) {
            next_left = advance(f[0], rls.d + j + 2, &alpha, &inverse, growth, rls.d_max);
            next_right = advance(f[1], rls.d + j + 3, &alpha, &inverse, growth, rls.d_max);
        }
        cvec *restrict u = rls.u + (j < 0 ? 0 : j * (j - 1) / 2);
        if (j + 4 < n) {
            const cvec *restrict far = rls.u + (j + 4) * (j + 3) / 2;
            f[0] = s[j + 4], f[1] = s[j + 5];
            add_inner(&f[1], far[2 * j + 8], s[j + 4]);
            UNROLL for (ptrdiff_t i = 0; i < 4; i++)
                if (j + i >= 0) sum_row(f, far + 2 * (j + i), s[j + i]);
            for (ptrdiff_t i = 0; i < j; i++) {
                sum_row(f, far + 2 * i, s[i]);
                update_row(u + 2 * i, b + i, left, right);
            }
        } else
            for (ptrdiff_t i = 0; i < j; i++) update_row(u + 2 * i, b + i, left, right);
        if (j >= 0) {
            update_element(u + 2 * j, &left.v, right);
            b[j] = left.v, b[j + 1] = right.v;
        }
        left = next_left, right = next_right;
    }

    const cvec step = {error->re * inverse, -error->im * inverse};
    for (int i = 0; i < n; i++) add_product(&rls.g[i], b[i], step);
    *error = (cvec){step.re * first, -step.im * first};
}

INLINE void contract_tile(cvec *out, const cvec *g, const cvec *s, int count, int along, int across,
                          const int size) {
    cvec sum[5] = {{{0}}};
    for (int m = 0; m < count; m++)
        UNROLL for (int k = 0; k < size; k++) add_inner(&sum[k], g[m], s[m * along + k * across]);
    UNROLL for (int k = 0; k < size; k++) out[k] = sum[k];
}

/* out[p][k] = sum over m of conj(g[p][m]) s[m * along + k * across]: a short filter's regressor. */
INLINE void contract(cvec *out, const cvec *g, const cvec *s, int order, int size, int across,
                     int count, int along) {
    for (int p = 0; p < order; p++, out += size, g += count) {
        int k = 0;
        for (; k + 5 <= size; k += 5) contract_tile(out + k, g, s + k * across, count, along, across, 5);
        for (; k + 4 <= size; k += 4) contract_tile(out + k, g, s + k * across, count, along, across, 4);
        for (; k < size; k++) contract_tile(out + k, g, s + k * across, count, along, across, 1);
    }
}

/* Only the product of g1 and g2 is fitted, so their scales drift apart without end. Draw each g2
 * back towards unit norm, and give g1 the difference. */
static void rebalance(cvec *g1, cvec *g2, int order, int k1, int k2) {
    for (int p = 0; p < order; p++, g1 += k1, g2 += k2) {
        vec energy = {0};
        for (int j = 0; j < k2; j++) energy += g2[j].re * g2[j].re + g2[j].im * g2[j].im;
        const vec norm = 0.5f + 0.5f * energy, inverse = 1.f / norm; /* the root, near 1 */
        for (int i = 0; i < k1; i++) g1[i].re *= norm, g1[i].im *= norm;
        for (int j = 0; j < k2; j++) g2[j].re *= inverse, g2[j].im *= inverse;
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

INLINE void scatter(float *pairs, cvec x, int count) {
    if (count == LANES)
        UNROLL for (int i = 0; i < LANES; i++) pairs[2 * i] = x.re[i], pairs[2 * i + 1] = x.im[i];
    else
        for (int i = 0; i < count; i++) pairs[2 * i] = x.re[i], pairs[2 * i + 1] = x.im[i];
}

/* All frames for one group of bins, then the next, so that a group's state stays in cache. */
static void filter_run(const FilterJob *job) {
    const int k1 = job->k1, k2 = job->k2, order = job->order, taps = k1 * k2;
    const int sources = job->sources;
    /* An error taken before the update would burst after a silence, if D had grown meanwhile. */
    const float d_max = job->predictive ? job->initial_inverse : D_MAX;
    for (ptrdiff_t bin = 0; bin < job->bins; bin += LANES) {
        const int count = job->bins - bin < LANES ? (int)(job->bins - bin) : LANES;
        vec *state = (vec *)job->state + bin / LANES * filter_vectors(job), *cursor = state;
        Rls one = rls_at(&cursor, order ? order * k1 : taps, job->forgetting[0], d_max);
        Rls two = rls_at(&cursor, order * k2, job->forgetting[1], d_max);
        cvec *history = (cvec *)cursor; /* a ring, written twice so that every window is contiguous */
        cvec *regressor = (cvec *)job->scratch, *b = regressor + taps;
        if (job->position == 0)
            for (int lane = 0; lane < LANES; lane++) rls_reset(job, state, one, two, lane);

        for (ptrdiff_t t = 0; t < job->frames; t++) {
            const ptrdiff_t at = t * job->bins + bin;
            const float *source = job->source + 2 * (t * sources * job->bins + bin);
            if (t + 1 < job->frames) {
                for (int m = 0; m < sources; m++)
                    __builtin_prefetch(source + 2 * (sources + m) * job->bins);
                __builtin_prefetch(job->target + 2 * (at + job->bins));
                __builtin_prefetch(job->weight + at + job->bins);
                __builtin_prefetch(job->error + 2 * (at + job->bins), 1);
            }
            cvec *s = history + (taps - sources * (1 + (job->position + t) % (taps / sources)));
            for (int m = 0; m < sources; m++)
                s[m] = s[taps + m] = gather(source + 2 * m * job->bins, count);
            vec weight = splat(1);
            if (count == LANES) weight = AT(job->weight + at);
            else memcpy(&weight, job->weight + at, sizeof(float) * count);

            if (order) contract(regressor, two.g, s, order, k1, 1, k2, k1);
            const cvec y = gather(job->target + 2 * at, count);
            cvec before = rls_error(one, order ? regressor : s, y), after = before;
            rls_step(&one, order ? regressor : s, b, &after, weight);
            if (order) { /* both describe one long filter, so the second starts from this error */
                contract(regressor, one.g, s, order, k2, k1, k1, 1);
                rls_step(&two, regressor, b, &after, weight);
                if (job->predictive) rebalance(one.g, two.g, order, k1, k2);
            }

            cvec error = job->hindsight ? after : before;
            if (job->cautious) {
                const vec sure = (after.re * after.re + after.im * after.im) /
                                 (before.re * before.re + before.im * before.im + 1e-36f);
                error = (cvec){y.re + sure * (error.re - y.re), y.im + sure * (error.im - y.im)};
            }
            float *out = job->error + 2 * at;
            scatter(out, error, count);
            if (!__builtin_isfinite(lane_sum(error.re + error.im)))
                for (int lane = 0; lane < LANES; lane++)
                    if (!__builtin_isfinite(error.re[lane] + error.im[lane])) { /* overflow */
                        if (lane < count) out[2 * lane] = out[2 * lane + 1] = 0;
                        rls_reset(job, state, one, two, lane);
                    }
        }
    }
}
