/* Declares what the Python binding and the kernels agree on: each kernel's arguments (its job), and the fixed sizes. */
#ifndef KPFCP_KERNELS_H
#define KPFCP_KERNELS_H
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { BINS = 257, MAX_TAPS = 4096, TAP_GROUP = 32 }; /* The resampler's taps come in multiples of TAP_GROUP. */

/* Spectra are (frames, bins), and `source` is (frames, sources, bins). A plain filter has order 0, and k1 * k2 taps:
 * each source in the newest frame, then each in the one before, and so on. */
typedef struct {
    ptrdiff_t frames, bins;
    long long position; /* This many frames came before this call. */
    int k1, k2, order, sources;
    int predictive, cautious, a_posteriori, update_interval; /* `Rls` in filters/rls.py explains these. */
    float forgetting[2], initial_inverse;
    float *state, *scratch, *target, *source, *weight, *error;
} RlsJob;

/* An RLS filter's state is U above its diagonal, the taps, and D. A job has two such filters, and their input. */
static inline ptrdiff_t count_rls_vectors(ptrdiff_t n) { return n * (n - 1) + 2 * n + n; }

static inline ptrdiff_t count_filter_vectors(const RlsJob *job) {
    const int taps = job->k1 * job->k2;
    return count_rls_vectors(job->order ? job->order * job->k1 : taps) + count_rls_vectors(job->order * job->k2) +
           4 * taps;
}

/* Output n lies at (first + n * down) / up samples into x. `table` is (phases + 1, taps). */
typedef struct {
    ptrdiff_t count;
    long long first;
    int up, down, phases, taps;
    float *table, *x, *y;
} ResampleJob;

typedef struct {
    ptrdiff_t frames;
    long long position;
    float *weights, *state, *input, *output;
} NetworkJob;

/* A network that one kernel runs whole takes `inputs` and gives `outputs` items a frame, in the buffer `format`. */
typedef struct {
    void (*run)(const NetworkJob *);
    const char *format;
    int inputs, outputs, weight_floats, state_floats;
} Network;
enum { GTCRN, REFINER, NETWORKS };

/* Sequences are laid out as (outer, steps, inner, features); gates are in torch's order. */
typedef struct {
    ptrdiff_t outer, steps, inner;
    int hidden, reverse;
    float *projected, *weight, *bias, *gates, *output, *grad_output, *grad_weight, *grad_hidden;
} GruJob;
enum { GRU_MAX_HIDDEN = 128, MAX_FRAME_FLOATS = 32768 }; /* The second limits a padded frame of a LayerJob's x. */

/* x is (batch, frames, bands, inputs), and y is (batch, frames, bands, outputs). */
typedef struct {
    ptrdiff_t batch, frames;
    int bands, inputs, outputs, reach;
    float *x, *y, *weight, *bias;
} LayerJob;
enum { CONV_FORWARD, CONV_BACKWARD, DEPTHWISE_FORWARD, DEPTHWISE_BACKWARD,
       NORM_FORWARD_SUMS, NORM_FORWARD, NORM_BACKWARD_SUMS, NORM_BACKWARD, LAYER_PASSES };

/* These are BandNet's fixed sizes. networks/bandnet/design.py explains them, and a test holds the two equal. */
enum { INPUT_BINS = BINS - 1, BANDS = 32, BIN_WIDTH = 16, FRAME_FLOATS = INPUT_BINS * BIN_WIDTH, SECTION_COUNT = 3 };
enum { MAX_BAND_WIDTH = 128, BINS_WEIGHTS = 2960, FRAMES_BEFORE = 4, FRAMES_AFTER = 1, INT16_ROW_NORM = 32000 };
static const struct {
    int first_band, bands, first_bin, bins;
} SECTIONS[SECTION_COUNT] = {{0, 16, 0, 4}, {16, 8, 64, 8}, {24, 8, 128, 16}};

enum { SPLIT, LSTM, GATE, MERGE, BAND_LAYERS };
enum { FLOAT32, INT16, BF16 }; /* The bands' matrices have one of these precisions. */
enum { LSTM_SAVED = 6 }; /* Training saves six vectors a step: hidden state, cell state and four pre-activations. */
typedef struct {
    ptrdiff_t steps;
    int width, stride, reverse, precision;
    float *weights, *state, *x, *y;
    float *saved_activations, *transposed, *grad_weights, *grad_x; /* Only training uses these. */
} BandJob;

/* bandnet/int8.h explains the norms. Two neighbouring weights add up to INT8_PAIR_SUM at most, so that their products
 * with any two unsigned bytes fit 16 bits. */
enum { INT8_NORM_LIMIT = 181, INT8_LAYER_NORM_LIMIT = 290, INT8_PAIR_SUM = 128, MAX_BLOCKS = 32 };
enum { MAX_QUANTISED_FLOATS = (1 + MAX_BAND_WIDTH / 4) * BANDS };

typedef struct {
    ptrdiff_t steps;
    int width, blocks;
    float *weights, *keep, *state, *inputs, *x; /* `inputs` is scratch. */
} BlocksJob;
typedef void BlocksKernel(const BlocksJob *);

/* These sizes are in floats. An LSTM's state is its quantised hidden state, and then its cell state. */
static inline int count_quantised_floats(int width) { return (1 + width / 4) * BANDS; }
static inline int count_int8_lstm_state(int width) { return count_quantised_floats(width) + width * BANDS; }
static inline int count_int8_weights(int depth, int outputs) { return (3 + depth / 4) * outputs; }
static inline int count_int8_lstm_weights(int width) { return count_int8_weights(width, 9 * width); }
static inline int count_int8_block_weights(const BlocksJob *job) {
    return 2 * count_int8_lstm_weights(job->width) + count_int8_weights(job->width, 3 * job->width) +
           job->width / BIN_WIDTH * BANDS * BANDS;
}

/* bandnet/int16_bands.h explains the norm. */
enum { INT16_BAND_NORM = 16000, MAX_INT16_FLOATS = (2 + MAX_BAND_WIDTH / 2) * BANDS };

/* An LSTM's recurrent product depends only on the step before, so a stream can compute it while it waits for frames.
 * `recurrent` holds it for the first `ready` blocks before the call, and for the first `make_ready` after. */
typedef struct {
    ptrdiff_t steps;
    int width, blocks, ready, make_ready;
    float *weights, *keep, *state, *recurrent, *x;
} CausalBlocksJob;

static inline int count_int16_floats(int width) { return (2 + width / 2) * BANDS; }
static inline int count_int16_lstm_state(int width) { return count_int16_floats(width) + width * BANDS; }
static inline int count_int16_weights(int depth, int outputs) { return (3 + depth / 2) * outputs; }
static inline int count_int16_block_weights(int width) {
    return count_int16_weights(width, 12 * width) + width / BIN_WIDTH * BANDS * BANDS;
}

typedef struct {
    ptrdiff_t frames;
    int stride, phase, save_hidden;
    float *weights, *features, *context, *hidden, *controls, *transposed, *grad_weights, *grad_context;
} BinsJob;

/* `mixture` has FRAMES_BEFORE frames before those of `tail` and `output`, and FRAMES_AFTER after. */
typedef struct {
    ptrdiff_t frames;
    int offline;
    float *mixture, *tail, *level, *features, *controls, *output;
} MixerJob;
enum { MIXER_FEATURES, MIXER_COMBINE, MIXER_BACKWARD, MIXER_PASSES };

/* x is (rows, columns, inputs), `weights` is (3, 3, inputs, outputs), and y is (rows, columns, outputs), where the
 * outputs are a multiple of 32. `scratch` holds three rows of x without their zeros. */
typedef struct {
    int rows, columns, inputs, outputs;
    float *x, *weights, *bias, *scratch, *y;
} SparseConvJob;

static inline ptrdiff_t count_sparse_row_floats(const SparseConvJob *job) {
    return (ptrdiff_t)job->columns * (2 * job->inputs + 1) + 3;
}

typedef struct {
    const char *name;
    int lanes;
    void (*rls)(const RlsJob *);
    void (*resample)(const ResampleJob *);
    void (*sparse_conv)(const SparseConvJob *);
    void (*band_forward[BAND_LAYERS])(const BandJob *), (*band_backward[BAND_LAYERS])(const BandJob *);
    void (*split_frames)(const BandJob *, int phase, ptrdiff_t frames);
    void (*bins_forward)(const BinsJob *), (*bins_backward)(const BinsJob *);
    void (*mixer[MIXER_PASSES])(const MixerJob *);
    BlocksKernel *blocks_int8; /* It is NULL for 16 lanes: see isa/choose_int8.h. */
    void (*blocks_int16)(const CausalBlocksJob *); /* It is NULL unless the set multiplies in int16. */
    /* The rest serve layers of 8 channels, so they are NULL for 16 lanes. */
    const Network *networks[NETWORKS];
    void (*gru_forward)(const GruJob *), (*gru_backward)(const GruJob *);
    void (*layer[LAYER_PASSES])(const LayerJob *);
} Kernels;

extern const Kernels kernels_generic, kernels_avx2, kernels_avx512;

/* These compilers can build a kernel for an extension, and test for it at run time. Where ARM's dot product is part of
 * the compiler's baseline, as on Apple's processors, the generic kernel has it already. */
#if defined(__x86_64__) && (__GNUC__ >= 11 || __clang_major__ >= 19)
#define BUILDS_AVX_VNNI
#elif defined(__aarch64__) && defined(__linux__) && __GNUC__ >= 9 && !defined(__ARM_FEATURE_DOTPROD)
#define BUILDS_ARM_DOTPROD
#endif
BlocksKernel blocks_int8_avx512_vnni, blocks_int8_avx_vnni, blocks_int8_arm_dotprod;
#endif
