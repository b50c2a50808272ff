/* Convolutions and batch norm with their gradients, for training on a CPU. torch's own are built
 * for wide layers; at 16 channels they run at a small fraction of the core's arithmetic. */

static const float ZEROS[MAX_ROW];

/* The frame with a band of zeros on each side, unless the kernel is one band wide. */
INLINE const float *padded_frame(const LayerJob *job, ptrdiff_t frame, float *scratch) {
    const int size = job->bands * job->inputs;
    if (job->reach == 0) return job->x + frame * size;
    memcpy(scratch + job->inputs, job->x + frame * size, sizeof(float) * size);
    return scratch;
}

static void conv_forward(const LayerJob *job) {
    float scratch[MAX_ROW] = {0};
    for (ptrdiff_t frame = 0; frame < job->batch * job->frames; frame++)
        product(job->y + frame * job->bands * job->outputs,
                (Rows){padded_frame(job, frame, scratch), job->inputs, 1}, job->weight, job->bands,
                (1 + 2 * job->reach) * job->inputs, job->outputs, job->bias, 0);
}

/* `y` is the output's gradient; `weight` and `bias` accumulate theirs. */
static void conv_gradient(const LayerJob *job) {
    float scratch[MAX_ROW] = {0};
    for (ptrdiff_t frame = 0; frame < job->batch * job->frames; frame++) {
        const float *dy = job->y + frame * job->bands * job->outputs;
        product(job->weight, (Rows){padded_frame(job, frame, scratch), 1, job->inputs}, dy,
                (1 + 2 * job->reach) * job->inputs, job->bands, job->outputs, job->weight,
                job->outputs);
        product(job->bias, (Rows){&(float){1}, 0, 0}, dy, 1, job->bands, job->outputs, job->bias, 0);
    }
}

/* Tap i of the kernel's three in time; `reach` is the dilation, negative to look ahead. */
INLINE const float *tap_frame(const LayerJob *job, ptrdiff_t frame, int i) {
    ptrdiff_t back = (2 - i) * job->reach, t = frame % job->frames - back;
    return t < 0 || t >= job->frames ? ZEROS : job->x + (frame - back) * job->bands * 16;
}

static void depthwise_forward(const LayerJob *job) {
    for (ptrdiff_t n = 0; n < job->batch * job->frames; n++) {
        const float *frames[3] = {tap_frame(job, n, 0), tap_frame(job, n, 1), tap_frame(job, n, 2)};
        depthwise(job->y + n * job->bands * 16, frames, job->weight, job->bias, job->bands);
    }
}

static void depthwise_gradient(const LayerJob *job) {
    for (ptrdiff_t n = 0; n < job->batch * job->frames; n++) {
        const float *frames[3] = {tap_frame(job, n, 0), tap_frame(job, n, 1), tap_frame(job, n, 2)};
        for (int c = 0; c < 16; c += LANES) {
            vec sum[10] = {{0}};
            for (int f = 0; f < job->bands; f++) {
                vec dy = AT(job->y + (n * job->bands + f) * 16 + c);
                sum[9] += dy;
                UNROLL for (int i = 0; i < 3; i++) {
                    const float *x = frames[i] + f * 16 + c;
                    if (f > 0) sum[3 * i] += dy * AT(x - 16);
                    sum[3 * i + 1] += dy * AT(x);
                    if (f + 1 < job->bands) sum[3 * i + 2] += dy * AT(x + 16);
                }
            }
            UNROLL for (int k = 0; k < 9; k++) AT(job->weight + k * 16 + c) += sum[k];
            AT(job->bias + c) += sum[9];
        }
    }
}

/* Batch norm and PReLU, in two passes each way: one that sums, and one that applies. `weight` has
 * the rows below, and torch does the arithmetic between the passes. Sums go by frames, which keeps
 * their rounding small. */
enum { MEAN, SCALE, SHIFT, SLOPE, DRIFT, OFFSET };
#define ROW(name) AT(job->weight + name * job->inputs + c)
#define FOR_FRAMES_AND_CHANNELS                               \
    for (ptrdiff_t n = 0; n < job->batch * job->frames; n++) \
        for (int c = 0; c < job->inputs; c += LANES)
#define FOR_BANDS \
    for (ptrdiff_t f = 0, at = n * job->bands * job->inputs + c; f < job->bands; f++, at += job->inputs)

static void norm_sums(const LayerJob *job) {
    FOR_FRAMES_AND_CHANNELS {
        vec sum = {0}, squares = {0}, guess = ROW(MEAN);
        FOR_BANDS {
            vec x = AT(job->x + at) - guess;
            sum += x, squares += x * x;
        }
        AT(job->bias + c) += sum, AT(job->bias + job->inputs + c) += squares;
    }
}

static void norm_forward(const LayerJob *job) {
    FOR_FRAMES_AND_CHANNELS {
        vec mean = ROW(MEAN), scale = ROW(SCALE), shift = ROW(SHIFT), slope = ROW(SLOPE);
        FOR_BANDS AT(job->y + at) = prelu((AT(job->x + at) - mean) * scale + shift, slope[0]);
    }
}

INLINE vec through_prelu(vec gradient, vec z, vec slope) {
    return gradient + (vec)((z <= 0) & (ivec)(gradient * (slope - 1.f)));
}

static void norm_gradient_sums(const LayerJob *job) {
    FOR_FRAMES_AND_CHANNELS {
        vec mean = ROW(MEAN), scale = ROW(SCALE), shift = ROW(SHIFT), slope = ROW(SLOPE);
        vec sums[3] = {{0}};
        FOR_BANDS {
            vec x = AT(job->x + at) - mean, z = x * scale + shift, dy = AT(job->y + at);
            vec dz = through_prelu(dy, z, slope);
            sums[0] += dz, sums[1] += dz * x, sums[2] += dy * vmin(z, (vec){0});
        }
        for (int k = 0; k < 3; k++) AT(job->bias + k * job->inputs + c) += sums[k];
    }
}

/* Overwrites `x` with its gradient. */
static void norm_gradient(const LayerJob *job) {
    FOR_FRAMES_AND_CHANNELS {
        vec mean = ROW(MEAN), scale = ROW(SCALE), shift = ROW(SHIFT), slope = ROW(SLOPE);
        vec drift = ROW(DRIFT), offset = ROW(OFFSET);
        FOR_BANDS {
            vec x = AT(job->x + at) - mean;
            vec dz = through_prelu(AT(job->y + at), x * scale + shift, slope);
            AT(job->x + at) = (dz - offset - x * drift) * scale;
        }
    }
}
