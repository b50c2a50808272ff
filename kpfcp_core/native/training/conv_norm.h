/* Implements convolutions and batch norm with their backward passes, for training on a CPU. torch's own are tuned for
 * wide layers; at 16 channels they reach a small fraction of the core's peak. */
#ifndef KPFCP_TRAINING_CONV_NORM_H
#define KPFCP_TRAINING_CONV_NORM_H
#include "../common/layers.h"
#include "../kernels.h"

static const float ZEROS[MAX_FRAME_FLOATS];

/* Returns the frame with a band of zeros on each side, unless the convolution is one band wide. */
INLINE const float *pad_frame(const LayerJob *job, ptrdiff_t frame, float *scratch) {
    const int size = job->bands * job->inputs;
    if (job->reach == 0) return job->x + frame * size;
    memcpy(scratch + job->inputs, job->x + frame * size, sizeof(float) * size);
    return scratch;
}

static void conv_forward(const LayerJob *job) {
    float scratch[MAX_FRAME_FLOATS] = {0};
    for (ptrdiff_t frame = 0; frame < job->batch * job->frames; frame++)
        matmul(job->y + frame * job->bands * job->outputs, (Rows){pad_frame(job, frame, scratch), job->inputs, 1},
               job->weight, job->bands, (1 + 2 * job->reach) * job->inputs, job->outputs, job->bias, 0);
}

/* Adds the parameters' gradients to `weight` and `bias`. Here `y` holds the output's gradient. */
static void conv_backward(const LayerJob *job) {
    float scratch[MAX_FRAME_FLOATS] = {0};
    for (ptrdiff_t frame = 0; frame < job->batch * job->frames; frame++) {
        const float *grad_y = job->y + frame * job->bands * job->outputs;
        matmul(job->weight, (Rows){pad_frame(job, frame, scratch), 1, job->inputs}, grad_y,
               (1 + 2 * job->reach) * job->inputs, job->bands, job->outputs, job->weight, job->outputs);
        matmul(job->bias, (Rows){&(float){1}, 0, 0}, grad_y, 1, job->bands, job->outputs, job->bias, 0);
    }
}

/* Returns the input frame under tap i of the three in time. `reach` is the dilation, negative to look ahead. */
INLINE const float *find_tap_frame(const LayerJob *job, ptrdiff_t frame, int i) {
    ptrdiff_t back = (2 - i) * job->reach, t = frame % job->frames - back;
    return t < 0 || t >= job->frames ? ZEROS : job->x + (frame - back) * job->bands * 16;
}

static void depthwise_forward(const LayerJob *job) {
    for (ptrdiff_t n = 0; n < job->batch * job->frames; n++) {
        const float *frames[3] = {find_tap_frame(job, n, 0), find_tap_frame(job, n, 1), find_tap_frame(job, n, 2)};
        depthwise_conv(job->y + n * job->bands * 16, frames, job->weight, job->bias, job->bands);
    }
}

/* Adds the parameters' gradients to `weight` and `bias`. Here `y` holds the output's gradient. */
static void depthwise_backward(const LayerJob *job) {
    for (ptrdiff_t n = 0; n < job->batch * job->frames; n++) {
        const float *frames[3] = {find_tap_frame(job, n, 0), find_tap_frame(job, n, 1), find_tap_frame(job, n, 2)};
        for (int c = 0; c < 16; c += LANES) {
            vec sum[10] = {{0}};
            for (int f = 0; f < job->bands; f++) {
                vec grad_y = AT(job->y + (n * job->bands + f) * 16 + c);
                sum[9] += grad_y;
                UNROLL for (int i = 0; i < 3; i++) {
                    const float *x = frames[i] + f * 16 + c;
                    if (f > 0) sum[3 * i] += grad_y * AT(x - 16);
                    sum[3 * i + 1] += grad_y * AT(x);
                    if (f + 1 < job->bands) sum[3 * i + 2] += grad_y * AT(x + 16);
                }
            }
            UNROLL for (int k = 0; k < 9; k++) AT(job->weight + k * 16 + c) += sum[k];
            AT(job->bias + c) += sum[9];
        }
    }
}

/* Batch norm with PReLU takes two passes each way: one adds sums to `bias`, and one applies the result. `weight` has
 * the rows below, which torch computes between the passes. Summing frame by frame keeps rounding errors small. */
enum { MEAN, SCALE, SHIFT, SLOPE, GRAD_COVARIANCE, GRAD_MEAN };
#define NORM_ROW(name) AT(job->weight + name * job->inputs + c)
#define FOR_FRAMES_AND_CHANNELS                              \
    for (ptrdiff_t n = 0; n < job->batch * job->frames; n++) \
        for (int c = 0; c < job->inputs; c += LANES)
#define FOR_BANDS \
    for (ptrdiff_t f = 0, at = n * job->bands * job->inputs + c; f < job->bands; f++, at += job->inputs)

static void norm_forward_sums(const LayerJob *job) {
    FOR_FRAMES_AND_CHANNELS {
        vec sum = {0}, squares = {0}, running_mean = NORM_ROW(MEAN);
        FOR_BANDS {
            vec x = AT(job->x + at) - running_mean;
            sum += x, squares += x * x;
        }
        AT(job->bias + c) += sum, AT(job->bias + job->inputs + c) += squares;
    }
}

static void norm_forward(const LayerJob *job) {
    FOR_FRAMES_AND_CHANNELS {
        vec mean = NORM_ROW(MEAN), scale = NORM_ROW(SCALE), shift = NORM_ROW(SHIFT), slope = NORM_ROW(SLOPE);
        FOR_BANDS AT(job->y + at) = prelu((AT(job->x + at) - mean) * scale + shift, slope[0]);
    }
}

INLINE vec prelu_backward(vec gradient, vec z, vec slope) {
    return gradient + (vec)((z <= 0) & (ivec)(gradient * (slope - 1.f)));
}

static void norm_backward_sums(const LayerJob *job) {
    FOR_FRAMES_AND_CHANNELS {
        vec mean = NORM_ROW(MEAN), scale = NORM_ROW(SCALE), shift = NORM_ROW(SHIFT), slope = NORM_ROW(SLOPE);
        vec sums[3] = {{0}};
        FOR_BANDS {
            vec x = AT(job->x + at) - mean, z = x * scale + shift, grad_y = AT(job->y + at);
            vec grad_z = prelu_backward(grad_y, z, slope);
            sums[0] += grad_z, sums[1] += grad_z * x, sums[2] += grad_y * vmin(z, (vec){0});
        }
        for (int k = 0; k < 3; k++) AT(job->bias + k * job->inputs + c) += sums[k];
    }
}

/* Overwrites `x` with its gradient. */
static void norm_backward(const LayerJob *job) {
    FOR_FRAMES_AND_CHANNELS {
        vec mean = NORM_ROW(MEAN), scale = NORM_ROW(SCALE), shift = NORM_ROW(SHIFT), slope = NORM_ROW(SLOPE);
        vec grad_covariance = NORM_ROW(GRAD_COVARIANCE), grad_mean = NORM_ROW(GRAD_MEAN);
        FOR_BANDS {
            vec x = AT(job->x + at) - mean;
            vec grad_z = prelu_backward(AT(job->y + at), x * scale + shift, slope);
            AT(job->x + at) = (grad_z - grad_mean - x * grad_covariance) * scale;
        }
    }
}
#endif
