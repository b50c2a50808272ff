/* A GRU's recurrence and its gradient, for training on a CPU. torch spends several operator calls
 * on each step, which for a few hidden units costs far more than the arithmetic. */

INLINE void gru_forward_sized(const GruJob *job, const int hidden) {
    const ptrdiff_t stride = job->reverse ? -job->inner : job->inner;
    static const float zeros[GRU_MAX_HIDDEN];
    for (ptrdiff_t tile = 0; tile < job->outer; tile += GRU_TILE)
        for (ptrdiff_t step = 0; step < job->steps; step++)
            for (ptrdiff_t o = tile; o < job->outer && o < tile + GRU_TILE; o++)
                for (ptrdiff_t i = 0; i < job->inner; i++) {
                    ptrdiff_t at = gru_index(job, o, step, i);
                    const float *before = step ? job->output + (at - stride) * hidden : zeros;
                    const float *input = job->projected + at * 3 * hidden;
                    float *gates = job->gates + at * 4 * hidden;
                    for (int u = 0; u < hidden; u += LANES) {
                        vec r = AT(input + u), z = AT(input + hidden + u), n = AT(job->bias + u);
                        UNROLL for (int k = 0; k < hidden; k++) {
                            const float *row = job->weight + k * 3 * hidden + u;
                            r += AT(row) * before[k];
                            z += AT(row + hidden) * before[k];
                            n += AT(row + 2 * hidden) * before[k];
                        }
                        AT(gates + u) = r = vsigmoid(r);
                        AT(gates + hidden + u) = z = vsigmoid(z);
                        AT(gates + 2 * hidden + u) = n;
                        AT(gates + 3 * hidden + u) = n = vtanh(AT(input + 2 * hidden + u) + r * n);
                        AT(job->output + at * hidden + u) = n + z * (AT(before + u) - n);
                    }
                }
}

/* Here `weight` is transposed, `projected` receives its gradient, and `carry` starts at zero. */
INLINE void gru_backward_sized(const GruJob *job, const int hidden) {
    const ptrdiff_t stride = job->reverse ? -job->inner : job->inner;
    static const float zeros[GRU_MAX_HIDDEN];
    float inside[3 * GRU_MAX_HIDDEN];
    for (ptrdiff_t tile = 0; tile < job->outer; tile += GRU_TILE)
        for (ptrdiff_t step = job->steps - 1; step >= 0; step--)
            for (ptrdiff_t o = tile; o < job->outer && o < tile + GRU_TILE; o++)
                for (ptrdiff_t i = 0; i < job->inner; i++) {
                    ptrdiff_t at = gru_index(job, o, step, i);
                    const float *before = step ? job->output + (at - stride) * hidden : zeros;
                    const float *gates = job->gates + at * 4 * hidden;
                    float *outside = job->projected + at * 3 * hidden;
                    float *carry = job->carry + (o * job->inner + i) * hidden;
                    for (int u = 0; u < hidden; u += LANES) {
                        vec r = AT(gates + u), z = AT(gates + hidden + u);
                        vec raw = AT(gates + 2 * hidden + u), n = AT(gates + 3 * hidden + u);
                        vec dh = AT(job->output_gradient + at * hidden + u) + AT(carry + u);
                        vec dn = dh * (1.f - z) * (1.f - n * n);
                        AT(inside + u) = AT(outside + u) = dn * raw * r * (1.f - r);
                        AT(inside + hidden + u) = AT(outside + hidden + u) =
                            dh * (AT(before + u) - n) * z * (1.f - z);
                        AT(outside + 2 * hidden + u) = dn;
                        AT(inside + 2 * hidden + u) = dn * r;
                        AT(job->bias + u) += dn * r;
                        AT(carry + u) = dh * z;
                    }
                    for (int u = 0; u < hidden; u += LANES) {
                        vec sum[3] = {AT(carry + u)}, h = AT(before + u);
                        UNROLL for (int k = 0; k < hidden; k++)
                            UNROLL for (int gate = 0; gate < 3; gate++) {
                                int row = gate * hidden + k;
                                sum[gate] += AT(job->weight + row * hidden + u) * inside[row];
                                AT(job->weight_gradient + row * hidden + u) += h * inside[row];
                            }
                        AT(carry + u) = sum[0] + sum[1] + sum[2];
                    }
                }
}

static void gru_forward(const GruJob *job) {
    if (job->hidden == 8) gru_forward_sized(job, 8);
    else if (job->hidden == 16) gru_forward_sized(job, 16);
    else if (job->hidden == 24) gru_forward_sized(job, 24);
    else gru_forward_sized(job, job->hidden);
}

static void gru_backward(const GruJob *job) {
    if (job->hidden == 8) gru_backward_sized(job, 8);
    else if (job->hidden == 16) gru_backward_sized(job, 16);
    else if (job->hidden == 24) gru_backward_sized(job, 24);
    else gru_backward_sized(job, job->hidden);
}
