/* BandNet's network for each bin, and its gradient. Arrays are (frames, bins, 16). */

enum { TILE_BINS = 32, TILE_FLOATS = TILE_BINS * BIN_WIDTH, GATES = 3 * BIN_WIDTH };

/* Where the layers lie in the flat weights. Each is a matrix in panels, and then its biases. */
enum {
    ENCODE = 0,
    OUTER = ENCODE + (BIN_WIDTH + 1) * BIN_WIDTH,
    INNER = OUTER + (BIN_WIDTH + 1) * GATES,
    DECODE = INNER + (BIN_WIDTH + 1) * GATES,
    OUTPUT = DECODE + (GATES + 1) * BIN_WIDTH,
};
_Static_assert(OUTPUT + (BIN_WIDTH + 1) * BIN_WIDTH == BINS_WEIGHTS, "kernels.h has their number");

/* What one frame leaves behind, for the gradient. `sum` has a bin of zeros at each end. */
typedef struct {
    float encoded[BIN_FRAME], sum[BIN_FRAME + 2 * BIN_WIDTH], decoded[BIN_FRAME];
} BinsFrame;

INLINE void bins_dense(float *out, const float *x, int count, int depth, int width, const float *layer) {
    wide_dense(out, x, BIN_WIDTH, count, depth, width, &layer);
}

INLINE void bins_encode(float *encoded, const float *features, const float *context, const float *weights) {
    bins_dense(encoded, features, SEEN_BINS, BIN_WIDTH, BIN_WIDTH, weights + ENCODE);
    for (int i = 0; i < BIN_FRAME; i += LANES)
        AT(encoded + i) = vmax(AT(encoded + i) + AT(context + i), (vec){0});
}

/* Leaves a tile's reset, update and new gates in `outer`, and the last one's inner half in `inner`. */
INLINE void bins_gates(float *outer, float *inner, const float *encoded, const float *before,
                       const float *weights) {
    bins_dense(outer, encoded, TILE_BINS, BIN_WIDTH, GATES, weights + OUTER);
    bins_dense(inner, before, TILE_BINS, BIN_WIDTH, GATES, weights + INNER);
    for (int i = 0; i < 3 * TILE_FLOATS; i += GATES)
        UNROLL for (int c = 0; c < 2 * BIN_WIDTH; c += LANES)
            AT(outer + i + c) = gate_sigmoid(AT(outer + i + c) + AT(inner + i + c));
    for (int i = 0; i < 3 * TILE_FLOATS; i += GATES)
        UNROLL for (int c = 0; c < BIN_WIDTH; c += LANES) {
            const int n = i + 2 * BIN_WIDTH + c;
            AT(outer + n) = gate_tanh(AT(outer + n) + AT(outer + i + c) * AT(inner + n));
        }
}

INLINE void bins_decode(BinsFrame *frame, const float *memory, const float *weights) {
    for (int i = 0; i < BIN_FRAME; i += LANES)
        AT(frame->sum + BIN_WIDTH + i) = AT(frame->encoded + i) + AT(memory + i);
    bins_dense(frame->decoded, frame->sum, SEEN_BINS, GATES, BIN_WIDTH, weights + DECODE);
    for (int i = 0; i < BIN_FRAME; i += LANES) AT(frame->decoded + i) = vmax(AT(frame->decoded + i), (vec){0});
}

#define FOR_TILE                                \
    for (int bin = 0; bin < TILE_BINS; bin++) \
        UNROLL for (int c = 0, i = bin * BIN_WIDTH, g = bin * GATES; c < BIN_WIDTH; c += LANES, i += LANES, g += LANES)

/* Frame t's context is that of step (t + phase) / stride. `memory` is the GRU's state before the
 * first frame and, if `kept`, has room for it after each; otherwise it is overwritten. */
static void bins_forward(const BinsJob *job) {
    BinsFrame frame ALIGNED = {0};
    float outer[3 * TILE_FLOATS] ALIGNED, inner[3 * TILE_FLOATS] ALIGNED;
    for (ptrdiff_t t = 0; t < job->frames; t++) {
        float *before = job->memory + job->kept * t * BIN_FRAME, *after = before + job->kept * BIN_FRAME;
        const float *context = job->context + (t + job->phase) / job->stride * BIN_FRAME;
        bins_encode(frame.encoded, job->features + t * BIN_FRAME, context, job->weights);
        for (int at = 0; at < BIN_FRAME; at += TILE_FLOATS) {
            bins_gates(outer, inner, frame.encoded + at, before + at, job->weights);
            FOR_TILE {
                const vec fresh = AT(outer + g + 2 * BIN_WIDTH);
                AT(after + at + i) = fresh + AT(outer + g + BIN_WIDTH) * (AT(before + at + i) - fresh);
            }
        }
        bins_decode(&frame, after, job->weights);
        bins_dense(job->controls + t * BIN_FRAME, frame.decoded, SEEN_BINS, BIN_WIDTH, BIN_WIDTH,
                   job->weights + OUTPUT);
    }
}

/* Adds to a layer's gradient, given its input x and its output's gradient dy. */
INLINE void learn(float *layer, const float *x, const float *dy, int count, int depth, int width) {
    for (int c = 0; c < width; c += 16) {
        float *panel = layer + c * depth;
        panel_product((Sums){panel, 16, panel, 16}, (Rows){x, 1, BIN_WIDTH},
                      (Panels){dy + c, 16, width}, depth, count, 16);
    }
    for (int c = 0; c < width; c += LANES) {
        vec sum[4] = {{0}};
        for (int i = 0; i < count; i += 4)
            UNROLL for (int k = 0; k < 4; k++) sum[k] += AT(dy + (i + k) * width + c);
        AT(layer + depth * width + c) += sum[0] + sum[1] + sum[2] + sum[3];
    }
}

/* dx = start + dy times a layer's matrix, transposed beforehand. Rows of dy are `step` apart. */
INLINE void pass_back(float *dx, const float *start, int start_step, const float *dy, int step, int count,
                      int depth, const float *transposed) {
    panel_product((Sums){dx, BIN_WIDTH, start, start_step}, (Rows){dy, step, 1},
                  (Panels){transposed, 0, 16}, count, depth, BIN_WIDTH);
}

INLINE vec where_positive(vec x, vec gradient) { return (vec)((x > 0) & (ivec)gradient); }

/* `controls` is their gradient, and `memory` is as `bins_forward` kept it. The gradients of the
 * context and the weights are added to. A frame is computed again, so none is stored. */
static void bins_backward(const BinsJob *job) {
    static const float zeros[BIN_WIDTH];
    const float *weights = job->weights, *back = job->transposed;
    BinsFrame frame ALIGNED = {0};
    float padded[BIN_FRAME + 2 * BIN_WIDTH] ALIGNED = {0}, *of_decoded = padded + BIN_WIDTH;
    float of_sum[BIN_FRAME] ALIGNED, carry[BIN_FRAME] ALIGNED = {0};
    float outer[3 * TILE_FLOATS] ALIGNED, inner[3 * TILE_FLOATS] ALIGNED;
    for (ptrdiff_t t = job->frames - 1; t >= 0; t--) {
        const ptrdiff_t step = (t + job->phase) / job->stride * BIN_FRAME;
        const float *features = job->features + t * BIN_FRAME, *before = job->memory + t * BIN_FRAME;
        const float *of_controls = job->controls + t * BIN_FRAME;
        bins_encode(frame.encoded, features, job->context + step, weights);
        bins_decode(&frame, before + BIN_FRAME, weights);

        learn(job->of_weights + OUTPUT, frame.decoded, of_controls, SEEN_BINS, BIN_WIDTH, BIN_WIDTH);
        pass_back(of_decoded, zeros, 0, of_controls, BIN_WIDTH, SEEN_BINS, BIN_WIDTH, back + OUTPUT);
        for (int i = 0; i < BIN_FRAME; i += LANES)
            AT(of_decoded + i) = where_positive(AT(frame.decoded + i), AT(of_decoded + i));
        learn(job->of_weights + DECODE, frame.sum, of_decoded, SEEN_BINS, GATES, BIN_WIDTH);
        pass_back(of_sum, zeros, 0, padded, BIN_WIDTH, SEEN_BINS, GATES, back + DECODE);

        for (int at = 0; at < BIN_FRAME; at += TILE_FLOATS) {
            bins_gates(outer, inner, frame.encoded + at, before + at, weights);
            FOR_TILE {
                const int z = g + BIN_WIDTH, n = z + BIN_WIDTH;
                const vec reset = AT(outer + g), update = AT(outer + z), fresh = AT(outer + n);
                const vec of_after = AT(of_sum + at + i) + AT(carry + at + i);
                const vec of_fresh = of_after * (1.f - update) * (1.f - fresh * fresh);
                AT(outer + g) = AT(inner + g) = of_fresh * AT(inner + n) * reset * (1.f - reset);
                AT(outer + z) = AT(inner + z) = of_after * (AT(before + at + i) - fresh) * update * (1.f - update);
                AT(outer + n) = of_fresh, AT(inner + n) = of_fresh * reset;
                AT(carry + at + i) = of_after * update;
            }
            learn(job->of_weights + OUTER, frame.encoded + at, outer, TILE_BINS, BIN_WIDTH, GATES);
            learn(job->of_weights + INNER, before + at, inner, TILE_BINS, BIN_WIDTH, GATES);
            pass_back(of_sum + at, of_sum + at, BIN_WIDTH, outer, GATES, TILE_BINS, GATES, back + OUTER);
            pass_back(carry + at, carry + at, BIN_WIDTH, inner, GATES, TILE_BINS, GATES, back + INNER);
        }

        for (int i = 0; i < BIN_FRAME; i += LANES) {
            AT(of_sum + i) = where_positive(AT(frame.encoded + i), AT(of_sum + i));
            AT(job->of_context + step + i) += AT(of_sum + i);
        }
        learn(job->of_weights + ENCODE, features, of_sum, SEEN_BINS, BIN_WIDTH, BIN_WIDTH);
    }
}
