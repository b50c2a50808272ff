/* Implements a GRU's recurrence and its backward pass, for training on a CPU. torch makes several operator calls for
 * each step, which for a few hidden units costs far more than the arithmetic. */
#ifndef KPFCP_TRAINING_GRU_H
#define KPFCP_TRAINING_GRU_H
#include "../common/vector.h"
#include "../kernels.h"

enum { GRU_TILE = 4 }; /* This many sequences are interleaved, since each step waits for the one before. */

static inline ptrdiff_t locate_step(const GruJob *job, ptrdiff_t o, ptrdiff_t step, ptrdiff_t i) {
    return (o * job->steps + (job->reverse ? job->steps - 1 - step : step)) * job->inner + i;
}

INLINE void gru_forward_sized(const GruJob *job, const int hidden) {
    const ptrdiff_t stride = job->reverse ? -job->inner : job->inner;
    static const float zeros[GRU_MAX_HIDDEN];
    for (ptrdiff_t tile = 0; tile < job->outer; tile += GRU_TILE)
        for (ptrdiff_t step = 0; step < job->steps; step++)
            for (ptrdiff_t o = tile; o < job->outer && o < tile + GRU_TILE; o++)
                for (ptrdiff_t i = 0; i < job->inner; i++) {
                    ptrdiff_t at = locate_step(job, o, step, i);
                    const float *previous = step ? job->output + (at - stride) * hidden : zeros;
                    const float *input = job->projected + at * 3 * hidden;
                    float *gates = job->gates + at * 4 * hidden;
                    for (int u = 0; u < hidden; u += LANES) {
                        vec r = AT(input + u), z = AT(input + hidden + u), n = AT(job->bias + u);
                        UNROLL for (int k = 0; k < hidden; k++) {
                            const float *row = job->weight + k * 3 * hidden + u;
                            r += AT(row) * previous[k];
                            z += AT(row + hidden) * previous[k];
                            n += AT(row + 2 * hidden) * previous[k];
                        }
                        AT(gates + u) = r = vsigmoid(r);
                        AT(gates + hidden + u) = z = vsigmoid(z);
                        AT(gates + 2 * hidden + u) = n;
                        AT(gates + 3 * hidden + u) = n = vtanh(AT(input + 2 * hidden + u) + r * n);
                        AT(job->output + at * hidden + u) = n + z * (AT(previous + u) - n);
                    }
                }
}

/* Here `weight` is transposed, `projected` and `bias` receive their gradients, and `grad_hidden` starts at zero. */
INLINE void gru_backward_sized(const GruJob *job, const int hidden) {
    const ptrdiff_t stride = job->reverse ? -job->inner : job->inner;
    static const float zeros[GRU_MAX_HIDDEN];
    float grad_hh[3 * GRU_MAX_HIDDEN];
    for (ptrdiff_t tile = 0; tile < job->outer; tile += GRU_TILE)
        for (ptrdiff_t step = job->steps - 1; step >= 0; step--)
            for (ptrdiff_t o = tile; o < job->outer && o < tile + GRU_TILE; o++)
                for (ptrdiff_t i = 0; i < job->inner; i++) {
                    ptrdiff_t at = locate_step(job, o, step, i);
                    const float *previous = step ? job->output + (at - stride) * hidden : zeros;
                    const float *gates = job->gates + at * 4 * hidden;
                    float *grad_ih = job->projected + at * 3 * hidden;
                    float *grad_hidden = job->grad_hidden + (o * job->inner + i) * hidden;
                    for (int u = 0; u < hidden; u += LANES) {
                        vec r = AT(gates + u), z = AT(gates + hidden + u);
                        vec n_hh = AT(gates + 2 * hidden + u), n = AT(gates + 3 * hidden + u);
                        vec grad_h = AT(job->grad_output + at * hidden + u) + AT(grad_hidden + u);
                        vec grad_n = grad_h * (1.f - z) * (1.f - n * n);
                        AT(grad_hh + u) = AT(grad_ih + u) = grad_n * n_hh * r * (1.f - r);
                        AT(grad_hh + hidden + u) = AT(grad_ih + hidden + u) =
                            grad_h * (AT(previous + u) - n) * z * (1.f - z);
                        AT(grad_ih + 2 * hidden + u) = grad_n;
                        AT(grad_hh + 2 * hidden + u) = grad_n * r;
                        AT(job->bias + u) += grad_n * r;
                        AT(grad_hidden + u) = grad_h * z;
                    }
                    for (int u = 0; u < hidden; u += LANES) {
                        vec sum[3] = {AT(grad_hidden + u)}, h = AT(previous + u);
                        UNROLL for (int k = 0; k < hidden; k++)
                            UNROLL for (int gate = 0; gate < 3; gate++) {
                                int row = gate * hidden + k;
                                sum[gate] += AT(job->weight + row * hidden + u) * grad_hh[row];
                                AT(job->grad_weight + row * hidden + u) += h * grad_hh[row];
                            }
                        AT(grad_hidden + u) = sum[0] + sum[1] + sum[2];
                    }
                }
}

/* The sizes in use are passed as constants, so that the compiler unrolls their loops. */
#define RUN_SIZED(pass)                        \
    if (job->hidden == 8) pass(job, 8);        \
    else if (job->hidden == 16) pass(job, 16); \
    else if (job->hidden == 24) pass(job, 24); \
    else pass(job, job->hidden)

static void gru_forward(const GruJob *job) { RUN_SIZED(gru_forward_sized); }
static void gru_backward(const GruJob *job) { RUN_SIZED(gru_backward_sized); }
#endif
