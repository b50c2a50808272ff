/* A polyphase filter. dsp/live_resampler.py designs it, and says what the fields mean. */

INLINE float dot(const float *a, const float *b, int count) {
    enum { WAYS = TAP_GROUP / LANES };
    vec sums[WAYS] = {{0}};
    for (int i = 0; i < count; i += TAP_GROUP)
        UNROLL for (int k = 0; k < WAYS; k++) sums[k] += AT(a + i + k * LANES) * AT(b + i + k * LANES);
    UNROLL for (int k = 1; k < WAYS; k++) sums[0] += sums[k];
    return tree_sum(sums[0]);
}

static void resample_run(const ResampleJob *job) {
    long long place = job->first;
    for (ptrdiff_t n = 0; n < job->count; n++, place += job->down) {
        const long long fine = place % job->up * job->phases;
        const float *x = job->x + place / job->up, *taps = job->table + fine / job->up * job->taps;
        const float y = dot(x, taps, job->taps), beyond = (float)(fine % job->up) / job->up;
        job->y[n] = beyond ? y + beyond * (dot(x, taps + job->taps, job->taps) - y) : y;
    }
}
