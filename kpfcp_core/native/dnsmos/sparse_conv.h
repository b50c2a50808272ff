/* Computes a 3x3 convolution with zero padding, and its ReLU. It skips the inputs that are zero, which after a ReLU of
 * DNSMOS are nine in ten. */
#ifndef KPFCP_DNSMOS_SPARSE_CONV_H
#define KPFCP_DNSMOS_SPARSE_CONV_H
#include "../common/vector.h"
#include "../kernels.h"

/* A row of the input, without its zeros. The entries of column c run from starts[c + 1] up to starts[c + 2], so that
 * the padding is an empty column at each end. An entry's offset is its place in the padded row, times `outputs`. */
typedef struct {
    float *values;
    packed_pair *offsets, *starts;
} SparseRow;

INLINE SparseRow get_sparse_row(const SparseConvJob *job, int row) {
    const int size = job->columns * job->inputs;
    float *first = job->scratch + row % 3 * count_sparse_row_floats(job);
    return (SparseRow){first, (packed_pair *)first + size, (packed_pair *)first + 2 * size};
}

/* Returns a bit for each of the first `count` floats, at most 64, that is not zero. */
INLINE uint64_t mark_nonzero(const float *x, int count) {
    uvec lane_bits;
    UNROLL for (int lane = 0; lane < LANES; lane++) lane_bits[lane] = 1u << lane;
    uint64_t marks = 0;
    int i = 0;
    for (; i + 32 <= count; i += 32) {
        uvec bits = {0};
        UNROLL for (int j = 0; j < 32; j += LANES) bits |= (uvec)(AT(x + i + j) != 0) & lane_bits << j;
        uint32_t word = 0;
        for (int lane = 0; lane < LANES; lane++) word |= bits[lane];
        marks |= (uint64_t)word << i;
    }
    for (; i < count; i++) marks |= (uint64_t)(x[i] != 0) << i;
    return marks;
}

static void compress_row(const SparseConvJob *job, int row) {
    const SparseRow sparse = get_sparse_row(job, row);
    const int columns = job->columns, inputs = job->inputs, outputs = job->outputs;
    const float *x = job->x + (ptrdiff_t)row * columns * inputs;
    int count = sparse.starts[0] = sparse.starts[1] = 0;
    for (int column = 0; column < columns; column++) {
        for (int first = column * inputs, end = first + inputs; first < end; first += 64)
            for (uint64_t marks = mark_nonzero(x + first, end - first < 64 ? end - first : 64); marks;
                 marks &= marks - 1, count++) {
                const int place = first + __builtin_ctzll(marks);
                sparse.values[count] = x[place];
                sparse.offsets[count] = (inputs + place) * outputs;
            }
        sparse.starts[column + 2] = count;
    }
    sparse.starts[columns + 2] = count;
}

/* Computes `width` of the outputs of one row, from `first` on. It adds one row of the input at a time, since the
 * weights that three taps use stay in the first-level cache, and those of nine do not. */
INLINE void convolve_sparse_row(const SparseConvJob *job, int row, int first, const int width) {
    const ptrdiff_t columns = job->columns, outputs = job->outputs, tap_floats = job->inputs * outputs;
    const int top = row ? row - 1 : 0, bottom = row + 1 < job->rows ? row + 1 : row;
    for (int source = top; source <= bottom; source++) {
        const SparseRow sparse = get_sparse_row(job, source);
        const float *taps = job->weights + 3 * (source - row + 1) * tap_floats + first;
        float *y = job->y + row * columns * outputs + first;
        for (ptrdiff_t column = 0; column < columns; column++, y += outputs) {
            const float *start = source == top ? job->bias + first : y;
            vec sums[64 / LANES];
            UNROLL for (int j = 0; j < width / LANES; j++) sums[j] = AT(start + j * LANES);
            for (int i = sparse.starts[column], end = sparse.starts[column + 3]; i < end; i++) {
                const float *weights = taps + (sparse.offsets[i] - column * tap_floats), value = sparse.values[i];
                UNROLL for (int j = 0; j < width / LANES; j++) sums[j] += value * AT(weights + j * LANES);
            }
            UNROLL for (int j = 0; j < width / LANES; j++)
                AT(y + j * LANES) = source == bottom ? vmax(sums[j], (vec){0}) : sums[j];
        }
    }
}

static void sparse_conv(const SparseConvJob *job) {
    compress_row(job, 0);
    for (int row = 0; row < job->rows; row++) {
        if (row + 1 < job->rows) compress_row(job, row + 1);
        int first = 0;
        for (; LANES >= 8 && first + 64 <= job->outputs; first += 64) convolve_sparse_row(job, row, first, 64);
        for (; first < job->outputs; first += 32) convolve_sparse_row(job, row, first, 32);
    }
}
#endif
