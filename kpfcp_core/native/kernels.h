/* What the Python binding and the kernels agree on. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Spectra are (frames, bins), and `source` is (frames, sources, bins). A plain filter has order 0, and
 * k1 * k2 taps: each source in the newest frame, then each in the one before, and so on. */
typedef struct {
    ptrdiff_t frames, bins;
    long long position; /* frames before this call */
    int k1, k2, order, sources;
    int predictive, cautious, hindsight; /* see Rls in filters/kernel.py */
    float forgetting[2], initial_inverse;
    float *state, *scratch, *target, *source, *weight, *error;
} FilterJob;

enum { MAX_TAPS = 4096 };

/* U above its diagonal, the filter, and D. */
static inline ptrdiff_t rls_vectors(ptrdiff_t n) { return n * (n - 1) + 2 * n + n; }

static inline ptrdiff_t filter_vectors(const FilterJob *job) {
    const int taps = job->k1 * job->k2;
    return rls_vectors(job->order ? job->order * job->k1 : taps) +
           rls_vectors(job->order * job->k2) + 4 * taps;
}

typedef struct {
    ptrdiff_t frames;
    long long position;
    float *weights, *state, *input, *output;
} NetworkJob;

typedef struct {
    float rings[6][11 * 33 * 16], gates[6][16], across_time[2][33 * 16];
} GtcrnState;

enum { REFINER_FEATURES = 12, REFINER_CONTEXT = 48, REFINER_WIDTH = 24, REFINER_OUTPUTS = 8 };

typedef struct {
    float context[REFINER_CONTEXT], bins[257 * REFINER_WIDTH];
} RefinerState;

enum { GTCRN, REFINER, NETWORKS };
enum { GTCRN_WEIGHTS = 27928, REFINER_WEIGHTS = 66272 }; /* the floats that a frame takes */

enum { GRU_MAX_HIDDEN = 128, GRU_TILE = 4 };

/* Sequences are laid out as (outer, steps, inner, features); gates are in torch's order. */
typedef struct {
    ptrdiff_t outer, steps, inner;
    int hidden, reverse;
    float *projected, *weight, *bias, *gates, *output;
    float *output_gradient, *weight_gradient, *carry;
} GruJob;

static inline ptrdiff_t gru_index(const GruJob *job, ptrdiff_t o, ptrdiff_t step, ptrdiff_t i) {
    return (o * job->steps + (job->reverse ? job->steps - 1 - step : step)) * job->inner + i;
}

enum { MAX_ROW = 32768 }; /* floats in one padded frame of a layer's input */
enum { CONV_PASSES = 2, DEPTHWISE_PASSES = 4, ALL_PASSES = 8 }; /* where each kind ends in `layer` */

/* x is (batch, frames, bands, inputs), and y is (batch, frames, bands, outputs). */
typedef struct {
    ptrdiff_t batch, frames;
    int bands, inputs, outputs, reach;
    float *x, *y, *weight, *bias;
} LayerJob;

/* BandNet's fixed sizes, as in networks/bandnet/design.py. */
enum { SEEN_BINS = 256, BANDS = 32, BIN_WIDTH = 16, BIN_FRAME = SEEN_BINS * BIN_WIDTH };
enum { MAX_BAND_WIDTH = 128, BINS_WEIGHTS = 2960, FRAMES_BEFORE = 4 };
enum { SPLIT, RECALL, GATE, MERGE, BAND_LAYERS };
enum { MIXER_PASSES = 3 };
enum { FLOATS, ROUNDED, BRIEF }; /* what the bands' matrices hold: see rounded.h and brief.h */
enum { KEPT_WIDTHS = 6 };        /* an LSTM's output, its cell, and its gates before they are squashed */

typedef struct {
    ptrdiff_t count;
    int width, stride, reverse;
    int numbers;
    float *weights, *state, *x, *y;
    float *kept, *transposed, *of_weights, *of_x; /* for training */
} BandJob;

typedef struct {
    ptrdiff_t frames;
    int stride, phase, kept;
    float *weights, *features, *context, *memory, *controls;
    float *transposed, *of_weights, *of_context;
} BinsJob;

typedef struct {
    ptrdiff_t frames;
    int offline;
    float *around, *tail, *given, *out;
} MixerJob;

enum { TAP_GROUP = 32 };

typedef struct {
    ptrdiff_t count;
    long long first;
    int up, down, phases, taps;
    float *table, *x, *y;
} ResampleJob;

typedef struct {
    const char *name;
    int lanes;
    void (*filter)(const FilterJob *);
    void (*resample)(const ResampleJob *);
    void (*band_layer[2][BAND_LAYERS])(const BandJob *);
    void (*bins[2])(const BinsJob *);
    void (*mixer[MIXER_PASSES])(const MixerJob *);
    /* GTCRN and the refiner have layers of 8 channels, so these are NULL for 16 lanes. */
    void (*network[NETWORKS])(const NetworkJob *);
    void (*gru_forward)(const GruJob *);
    void (*gru_backward)(const GruJob *);
    void (*layer[ALL_PASSES])(const LayerJob *);
} Kernels;

extern const Kernels kernels_generic, kernels_avx2, kernels_avx512;
