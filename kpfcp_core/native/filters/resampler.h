/* Resamples with a polyphase FIR filter, interpolating between phases. dsp/live_resampler.py designs the filter. */
#ifndef KPFCP_FILTERS_RESAMPLER_H
#define KPFCP_FILTERS_RESAMPLER_H
#include "../common/vector.h"
#include "../kernels.h"

INLINE float dot(const float *a, const float *b, int count) {
    enum { ACCUMULATORS = TAP_GROUP / LANES };
    vec sums[ACCUMULATORS] = {{0}};
    for (int i = 0; i < count; i += TAP_GROUP)
        UNROLL for (int k = 0; k < ACCUMULATORS; k++) sums[k] += AT(a + i + k * LANES) * AT(b + i + k * LANES);
    UNROLL for (int k = 1; k < ACCUMULATORS; k++) sums[0] += sums[k];
    return sum_lanes_pairwise(sums[0]);
}

static void resample_run(const ResampleJob *job) {
    long long position = job->first;
    for (ptrdiff_t n = 0; n < job->count; n++, position += job->down) {
        const long long phase = position % job->up * job->phases;
        const float *x = job->x + position / job->up, *taps = job->table + phase / job->up * job->taps;
        const float y = dot(x, taps, job->taps), fraction = (float)(phase % job->up) / job->up;
        job->y[n] = fraction ? y + fraction * (dot(x, taps + job->taps, job->taps) - y) : y;
    }
}
#endif
