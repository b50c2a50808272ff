/* Implements BandNet's per-bin network and its backward pass. Arrays are (frames, bins, 16). */
#ifndef KPFCP_BANDNET_BINS_H
#define KPFCP_BANDNET_BINS_H
#include "../kernels.h"
#include "panels.h"

enum { TILE_BINS = 32, TILE_FLOATS = TILE_BINS * BIN_WIDTH, GATES = 3 * BIN_WIDTH };

/* These are the layers' offsets in the flat weights. A layer is a matrix in panels, followed by its biases. */
enum {
    ENCODE = 0,
    GRU_IH = ENCODE + (BIN_WIDTH + 1) * BIN_WIDTH,
    GRU_HH = GRU_IH + (BIN_WIDTH + 1) * GATES,
    DECODE = GRU_HH + (BIN_WIDTH + 1) * GATES,
    OUTPUT = DECODE + (GATES + 1) * BIN_WIDTH,
};
_Static_assert(OUTPUT + (BIN_WIDTH + 1) * BIN_WIDTH == BINS_WEIGHTS, "BINS_WEIGHTS in kernels.h is wrong");

/* The backward pass needs these activations of a frame. `sum` is padded with a bin of zeros at each end. */
typedef struct {
    float encoded[FRAME_FLOATS], sum[FRAME_FLOATS + 2 * BIN_WIDTH], decoded[FRAME_FLOATS];
} BinActivations;

INLINE void bins_linear(float *out, const float *x, int count, int depth, int width, const float *layer) {
    linear_panels(out, x, BIN_WIDTH, count, depth, width, &layer);
}

INLINE void bins_encode(float *encoded, const float *features, const float *context, const float *weights) {
    bins_linear(encoded, features, INPUT_BINS, BIN_WIDTH, BIN_WIDTH, weights + ENCODE);
    for (int i = 0; i < FRAME_FLOATS; i += LANES) AT(encoded + i) = vmax(AT(encoded + i) + AT(context + i), (vec){0});
}

/* Puts a tile's reset, update and new gates in `gates_ih`, and W_hh h + b_hh in `gates_hh`. */
INLINE void bins_compute_gates(float *gates_ih, float *gates_hh, const float *encoded, const float *previous,
                               const float *weights) {
    bins_linear(gates_ih, encoded, TILE_BINS, BIN_WIDTH, GATES, weights + GRU_IH);
    bins_linear(gates_hh, previous, TILE_BINS, BIN_WIDTH, GATES, weights + GRU_HH);
    for (int i = 0; i < 3 * TILE_FLOATS; i += GATES)
        UNROLL for (int c = 0; c < 2 * BIN_WIDTH; c += LANES)
            AT(gates_ih + i + c) = fast_sigmoid(AT(gates_ih + i + c) + AT(gates_hh + i + c));
    for (int i = 0; i < 3 * TILE_FLOATS; i += GATES)
        UNROLL for (int c = 0; c < BIN_WIDTH; c += LANES) {
            const int n = i + 2 * BIN_WIDTH + c;
            AT(gates_ih + n) = fast_tanh(AT(gates_ih + n) + AT(gates_ih + i + c) * AT(gates_hh + n));
        }
}

INLINE void bins_decode(BinActivations *frame, const float *hidden, const float *weights) {
    for (int i = 0; i < FRAME_FLOATS; i += LANES)
        AT(frame->sum + BIN_WIDTH + i) = AT(frame->encoded + i) + AT(hidden + i);
    bins_linear(frame->decoded, frame->sum, INPUT_BINS, GATES, BIN_WIDTH, weights + DECODE);
    for (int i = 0; i < FRAME_FLOATS; i += LANES) AT(frame->decoded + i) = vmax(AT(frame->decoded + i), (vec){0});
}

#define FOR_TILE                              \
    for (int bin = 0; bin < TILE_BINS; bin++) \
        UNROLL for (int c = 0, i = bin * BIN_WIDTH, g = bin * GATES; c < BIN_WIDTH; c += LANES, i += LANES, g += LANES)

/* Computes the controls. Frame t uses the context of step (t + phase) / stride. `hidden` is the GRU's state before the
 * first frame. With `save_hidden` it has room for the state after each frame; otherwise it is overwritten. */
static void bins_forward(const BinsJob *job) {
    BinActivations frame ALIGNED = {0};
    float gates_ih[3 * TILE_FLOATS] ALIGNED, gates_hh[3 * TILE_FLOATS] ALIGNED;
    for (ptrdiff_t t = 0; t < job->frames; t++) {
        float *previous = job->hidden + job->save_hidden * t * FRAME_FLOATS;
        float *next = previous + job->save_hidden * FRAME_FLOATS;
        const float *context = job->context + (t + job->phase) / job->stride * FRAME_FLOATS;
        bins_encode(frame.encoded, job->features + t * FRAME_FLOATS, context, job->weights);
        for (int at = 0; at < FRAME_FLOATS; at += TILE_FLOATS) {
            bins_compute_gates(gates_ih, gates_hh, frame.encoded + at, previous + at, job->weights);
            FOR_TILE {
                const vec new_gate = AT(gates_ih + g + 2 * BIN_WIDTH);
                AT(next + at + i) = new_gate + AT(gates_ih + g + BIN_WIDTH) * (AT(previous + at + i) - new_gate);
            }
        }
        bins_decode(&frame, next, job->weights);
        bins_linear(job->controls + t * FRAME_FLOATS, frame.decoded, INPUT_BINS, BIN_WIDTH, BIN_WIDTH,
                    job->weights + OUTPUT);
    }
}

/* Adds to the gradient of a layer's matrix and biases, given its input and its output's gradient. */
INLINE void add_layer_gradient(float *grad_layer, const float *x, const float *grad_y, int count, int depth,
                               int width) {
    for (int c = 0; c < width; c += 16) {
        float *panel = grad_layer + c * depth;
        matmul_panels((Output){panel, 16, panel, 16}, (Rows){x, 1, BIN_WIDTH}, (Panels){grad_y + c, 16, width}, depth,
                      count, 16);
    }
    for (int c = 0; c < width; c += LANES) {
        vec sum[4] = {{0}};
        for (int i = 0; i < count; i += 4)
            UNROLL for (int k = 0; k < 4; k++) sum[k] += AT(grad_y + (i + k) * width + c);
        AT(grad_layer + depth * width + c) += sum[0] + sum[1] + sum[2] + sum[3];
    }
}

/* Computes grad_x = initial + grad_y times a layer's transposed matrix. */
INLINE void backpropagate(float *grad_x, const float *initial, int initial_stride, const float *grad_y,
                          int grad_y_stride, int count, int depth, const float *transposed) {
    matmul_panels((Output){grad_x, BIN_WIDTH, initial, initial_stride}, (Rows){grad_y, grad_y_stride, 1},
                  (Panels){transposed, 0, 16}, count, depth, BIN_WIDTH);
}

INLINE vec relu_backward(vec x, vec gradient) { return (vec)((x > 0) & (ivec)gradient); }

/* Adds to `grad_context` and `grad_weights`. Here `controls` holds their gradient, and `hidden` is as `bins_forward`
 * saved it. The other activations are recomputed, so that they need not be saved. */
static void bins_backward(const BinsJob *job) {
    static const float zeros[BIN_WIDTH];
    const float *weights = job->weights, *transposed = job->transposed;
    BinActivations frame ALIGNED = {0};
    float padded[FRAME_FLOATS + 2 * BIN_WIDTH] ALIGNED = {0}, *grad_decoded = padded + BIN_WIDTH;
    float grad_sum[FRAME_FLOATS] ALIGNED, grad_hidden[FRAME_FLOATS] ALIGNED = {0};
    float gates_ih[3 * TILE_FLOATS] ALIGNED, gates_hh[3 * TILE_FLOATS] ALIGNED;
    for (ptrdiff_t t = job->frames - 1; t >= 0; t--) {
        const ptrdiff_t context_at = (t + job->phase) / job->stride * FRAME_FLOATS;
        const float *features = job->features + t * FRAME_FLOATS, *previous = job->hidden + t * FRAME_FLOATS;
        const float *grad_controls = job->controls + t * FRAME_FLOATS;
        bins_encode(frame.encoded, features, job->context + context_at, weights);
        bins_decode(&frame, previous + FRAME_FLOATS, weights);

        add_layer_gradient(job->grad_weights + OUTPUT, frame.decoded, grad_controls, INPUT_BINS, BIN_WIDTH, BIN_WIDTH);
        backpropagate(grad_decoded, zeros, 0, grad_controls, BIN_WIDTH, INPUT_BINS, BIN_WIDTH, transposed + OUTPUT);
        for (int i = 0; i < FRAME_FLOATS; i += LANES)
            AT(grad_decoded + i) = relu_backward(AT(frame.decoded + i), AT(grad_decoded + i));
        add_layer_gradient(job->grad_weights + DECODE, frame.sum, grad_decoded, INPUT_BINS, GATES, BIN_WIDTH);
        backpropagate(grad_sum, zeros, 0, padded, BIN_WIDTH, INPUT_BINS, GATES, transposed + DECODE);

        for (int at = 0; at < FRAME_FLOATS; at += TILE_FLOATS) {
            bins_compute_gates(gates_ih, gates_hh, frame.encoded + at, previous + at, weights);
            FOR_TILE {
                const int z = g + BIN_WIDTH, n = z + BIN_WIDTH;
                const vec reset = AT(gates_ih + g), update = AT(gates_ih + z), new_gate = AT(gates_ih + n);
                const vec grad_next = AT(grad_sum + at + i) + AT(grad_hidden + at + i);
                const vec grad_new = grad_next * (1.f - update) * (1.f - new_gate * new_gate);
                AT(gates_ih + g) = AT(gates_hh + g) = grad_new * AT(gates_hh + n) * reset * (1.f - reset);
                AT(gates_ih + z) = AT(gates_hh + z) =
                    grad_next * (AT(previous + at + i) - new_gate) * update * (1.f - update);
                AT(gates_ih + n) = grad_new, AT(gates_hh + n) = grad_new * reset;
                AT(grad_hidden + at + i) = grad_next * update;
            }
            add_layer_gradient(job->grad_weights + GRU_IH, frame.encoded + at, gates_ih, TILE_BINS, BIN_WIDTH, GATES);
            add_layer_gradient(job->grad_weights + GRU_HH, previous + at, gates_hh, TILE_BINS, BIN_WIDTH, GATES);
            backpropagate(grad_sum + at, grad_sum + at, BIN_WIDTH, gates_ih, GATES, TILE_BINS, GATES,
                          transposed + GRU_IH);
            backpropagate(grad_hidden + at, grad_hidden + at, BIN_WIDTH, gates_hh, GATES, TILE_BINS, GATES,
                          transposed + GRU_HH);
        }

        for (int i = 0; i < FRAME_FLOATS; i += LANES) {
            AT(grad_sum + i) = relu_backward(AT(frame.encoded + i), AT(grad_sum + i));
            AT(job->grad_context + context_at + i) += AT(grad_sum + i);
        }
        add_layer_gradient(job->grad_weights + ENCODE, features, grad_sum, INPUT_BINS, BIN_WIDTH, BIN_WIDTH);
    }
}
#endif
