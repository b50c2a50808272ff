/* Implements recursive least squares (RLS), plain and Kronecker-factored, with one frequency bin in each lane.
 * filters/reference.py is the definition. The inverse covariance is kept as U D U^H (Bierman's update), which stays
 * Hermitian and positive in float32. U is unit upper triangular, and its columns are stored in interleaved pairs. */
#ifndef KPFCP_FILTERS_RLS_H
#define KPFCP_FILTERS_RLS_H
#include "../common/complex.h"
#include "../kernels.h"

/* D is clamped: digital silence grows it by 1 / forgetting a frame without end, and at zero it would stay there. */
#define D_MAX 1e12f
#define D_MIN 1e-30f

/* Computes sum += conj(a) b as four separate sums, so that no addition waits for another. */
INLINE void add_partial_products(vec sum[4], cvec a, cvec b) {
    sum[0] += a.re * b.re, sum[1] += a.im * b.im, sum[2] += a.re * b.im, sum[3] += a.im * b.re;
}

INLINE cvec join_partials(const vec sum[4]) { return (cvec){sum[0] + sum[1], sum[2] - sum[3]}; }

typedef struct {
    cvec *u, *g;
    vec *d;
    int n;
    float forgetting, d_max;
} Rls;

INLINE Rls take_rls(vec **cursor, int n, float forgetting, float d_max) {
    cvec *u = (cvec *)*cursor;
    Rls rls = {u, u + n * (n - 1) / 2, *cursor + n * (n + 1), n, forgetting, d_max};
    *cursor += count_rls_vectors(n);
    return rls;
}

typedef struct { cvec v, p; } Column;

/* Folds one element f of U^H s into D and into the running denominator alpha. */
INLINE Column update_diagonal(cvec f, vec *d, vec *alpha, vec *inverse, float growth, float d_max) {
    Column column = {{*d * f.re, *d * f.im}, {-f.re * *inverse, f.im * *inverse}};
    vec previous = *alpha;
    *alpha = previous + (column.v.re * f.re + column.v.im * f.im);
    *inverse = 1.f / *alpha;
    *d = vmax(vmin(*d * growth * (previous * *inverse), splat(d_max)), splat(D_MIN));
    return column;
}

INLINE void update_element(cvec *u, cvec *b, Column column) {
    cvec u_old = *u, u_new = u_old;
    add_product(&u_new, *b, column.p);
    *u = u_new;
    add_product(b, u_old, column.v);
}

INLINE void update_row(cvec *u_pair, cvec *b, Column left, Column right) {
    cvec sum = *b;
    update_element(u_pair, &sum, left);
    update_element(u_pair + 1, &sum, right);
    *b = sum;
}

INLINE void sum_row(cvec f[2], const cvec *u_pair, cvec s) {
    add_conj_product(&f[0], u_pair[0], s);
    add_conj_product(&f[1], u_pair[1], s);
}

/* Returns y - g^H s. */
INLINE cvec rls_compute_error(Rls rls, const cvec *s, cvec y) {
    vec even[4] = {{0}}, odd[4] = {{0}};
    if (rls.n & 1) add_partial_products(even, rls.g[0], s[0]);
    for (int i = rls.n & 1; i < rls.n; i += 2) {
        add_partial_products(odd, rls.g[i], s[i]);
        add_partial_products(even, rls.g[i + 1], s[i + 1]);
    }
    return (cvec){y.re - join_partials(even).re - join_partials(odd).re,
                  y.im - join_partials(even).im - join_partials(odd).im};
}

/* Updates the filter by one frame, and turns the a priori `error` into the a posteriori one. `b` is scratch. */
static void rls_step(const Rls *state, const cvec *restrict s, cvec *restrict b, cvec *error, vec weight) {
    const Rls rls = *state;
    const int n = rls.n;
    const vec weight_term = weight * rls.forgetting;
    vec alpha = weight_term, inverse = 1.f / alpha;
    const float growth = 1.f / rls.forgetting;

    /* Three pairs of columns are pipelined, so that nothing waits for a sum or a division: pair j is updated, pair j +
     * 2 is folded into D, and pair j + 4 has its U^H s summed. An odd size has a lone first column, which is empty. */
    Column left = {0}, right = {0};
    cvec f[2] = {0};
    if (n & 1) b[0] = update_diagonal(s[0], rls.d, &alpha, &inverse, growth, rls.d_max).v;
    for (ptrdiff_t j = (n & 1) - 4; j < n; j += 2) {
        Column next_left = left, next_right = right;
        if (j + 2 >= 0 && j + 2 < n) {
            next_left = update_diagonal(f[0], rls.d + j + 2, &alpha, &inverse, growth, rls.d_max);
            next_right = update_diagonal(f[1], rls.d + j + 3, &alpha, &inverse, growth, rls.d_max);
        }
        cvec *restrict u = rls.u + (j < 0 ? 0 : j * (j - 1) / 2);
        if (j + 4 < n) {
            const cvec *restrict u_ahead = rls.u + (j + 4) * (j + 3) / 2;
            f[0] = s[j + 4], f[1] = s[j + 5];
            add_conj_product(&f[1], u_ahead[2 * j + 8], s[j + 4]);
            UNROLL for (ptrdiff_t i = 0; i < 4; i++)
                if (j + i >= 0) sum_row(f, u_ahead + 2 * (j + i), s[j + i]);
            for (ptrdiff_t i = 0; i < j; i++) {
                sum_row(f, u_ahead + 2 * i, s[i]);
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
    *error = (cvec){step.re * weight_term, -step.im * weight_term};
}

INLINE void contract_tile(cvec *out, const cvec *g, const cvec *s, int count, int m_stride, int k_stride,
                          const int size) {
    cvec sum[5] = {{{0}}};
    for (int m = 0; m < count; m++)
        UNROLL for (int k = 0; k < size; k++) add_conj_product(&sum[k], g[m], s[m * m_stride + k * k_stride]);
    UNROLL for (int k = 0; k < size; k++) out[k] = sum[k];
}

/* Computes a factor's regressor: out[p][k] = the sum over m of conj(g[p][m]) s[m * m_stride + k * k_stride]. */
INLINE void contract(cvec *out, const cvec *g, const cvec *s, int order, int size, int k_stride, int count,
                     int m_stride) {
    for (int p = 0; p < order; p++, out += size, g += count) {
        int k = 0;
        for (; k + 5 <= size; k += 5) contract_tile(out + k, g, s + k * k_stride, count, m_stride, k_stride, 5);
        for (; k + 4 <= size; k += 4) contract_tile(out + k, g, s + k * k_stride, count, m_stride, k_stride, 4);
        for (; k < size; k++) contract_tile(out + k, g, s + k * k_stride, count, m_stride, k_stride, 1);
    }
}

/* Draws each g2 back towards unit norm, and scales g1 to match. Only their product is fitted, so their scales would
 * otherwise drift apart without end. */
static void rebalance(cvec *g1, cvec *g2, int order, int k1, int k2) {
    for (int p = 0; p < order; p++, g1 += k1, g2 += k2) {
        vec energy = {0};
        for (int j = 0; j < k2; j++) energy += g2[j].re * g2[j].re + g2[j].im * g2[j].im;
        const vec norm = 0.5f + 0.5f * energy, inverse = 1.f / norm; /* Near 1, this is the square root. */
        for (int i = 0; i < k1; i++) g1[i].re *= norm, g1[i].im *= norm;
        for (int j = 0; j < k2; j++) g2[j].re *= inverse, g2[j].im *= inverse;
    }
}

/* Puts one lane's filter in its initial state. */
static void rls_reset(const RlsJob *job, vec *state, Rls rls1, Rls rls2, int lane) {
    for (ptrdiff_t i = 0; i < count_filter_vectors(job); i++) state[i][lane] = 0;
    for (int i = 0; i < rls1.n; i++) rls1.d[i][lane] = job->initial_inverse;
    for (int i = 0; i < rls2.n; i++) rls2.d[i][lane] = job->initial_inverse;
    rls1.g[0].re[lane] = job->predictive ? 0 : 1;
    for (int p = 0; p < job->order; p++) rls2.g[p * job->k2 + p].re[lane] = 1;
}

/* Runs all frames for one group of bins before the next group, so that a group's state stays in cache. */
static void rls_run(const RlsJob *job) {
    const int k1 = job->k1, k2 = job->k2, order = job->order, taps = k1 * k2, sources = job->sources;
    /* The a priori error would burst after a silence, if D had grown meanwhile. */
    const float d_max = job->predictive ? job->initial_inverse : D_MAX;
    for (ptrdiff_t bin = 0; bin < job->bins; bin += LANES) {
        const int count = job->bins - bin < LANES ? (int)(job->bins - bin) : LANES;
        vec *state = (vec *)job->state + bin / LANES * count_filter_vectors(job), *cursor = state;
        Rls rls1 = take_rls(&cursor, order ? order * k1 : taps, job->forgetting[0], d_max);
        Rls rls2 = take_rls(&cursor, order * k2, job->forgetting[1], d_max);
        cvec *history = (cvec *)cursor; /* This ring buffer is written twice, so that every window is contiguous. */
        cvec *regressor = (cvec *)job->scratch, *b = regressor + taps;
        if (job->position == 0)
            for (int lane = 0; lane < LANES; lane++) rls_reset(job, state, rls1, rls2, lane);

        for (ptrdiff_t t = 0; t < job->frames; t++) {
            const ptrdiff_t at = t * job->bins + bin;
            const float *source = job->source + 2 * (t * sources * job->bins + bin);
            if (t + 1 < job->frames) {
                for (int m = 0; m < sources; m++) __builtin_prefetch(source + 2 * (sources + m) * job->bins);
                __builtin_prefetch(job->target + 2 * (at + job->bins));
                __builtin_prefetch(job->weight + at + job->bins);
                __builtin_prefetch(job->error + 2 * (at + job->bins), 1);
            }
            cvec *s = history + (taps - sources * (1 + (job->position + t) % (taps / sources)));
            for (int m = 0; m < sources; m++) s[m] = s[taps + m] = load_complex(source + 2 * m * job->bins, count);
            vec weight = splat(1);
            if (count == LANES) weight = AT(job->weight + at);
            else memcpy(&weight, job->weight + at, sizeof(float) * count);

            if (order) contract(regressor, rls2.g, s, order, k1, 1, k2, k1);
            const cvec y = load_complex(job->target + 2 * at, count);
            cvec prior = rls_compute_error(rls1, order ? regressor : s, y), posterior = prior;
            const int updates = (job->position + t + 1) % job->update_interval == 0;
            if (updates) rls_step(&rls1, order ? regressor : s, b, &posterior, weight);
            if (updates && order) { /* The factors describe one filter, so the second starts from the first's error. */
                contract(regressor, rls1.g, s, order, k2, k1, k1, 1);
                rls_step(&rls2, regressor, b, &posterior, weight);
                if (job->predictive) rebalance(rls1.g, rls2.g, order, k1, k2);
            }

            cvec error = job->a_posteriori ? posterior : prior;
            if (job->cautious) {
                const vec confidence = (posterior.re * posterior.re + posterior.im * posterior.im) /
                                       (prior.re * prior.re + prior.im * prior.im + 1e-36f);
                error = (cvec){y.re + confidence * (error.re - y.re), y.im + confidence * (error.im - y.im)};
            }
            float *out = job->error + 2 * at;
            store_complex(out, error, count);
            if (!__builtin_isfinite(sum_lanes(error.re + error.im)))
                for (int lane = 0; lane < LANES; lane++)
                    if (!__builtin_isfinite(error.re[lane] + error.im[lane])) { /* The filter has overflowed. */
                        if (lane < count) out[2 * lane] = out[2 * lane + 1] = 0;
                        rls_reset(job, state, rls1, rls2, lane);
                    }
        }
    }
}
#endif
