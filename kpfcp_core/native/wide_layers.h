/* Layers whose channels come in multiples of 16, so that they fill any instruction set's vectors. */

/* A matrix in panels of 16 columns: element (k, c) is at data[c / 16 * panel + k * down + c % 16].
 * Weights are stored a panel after another, so that a tile reads them in order. */
typedef struct {
    const float *data;
    ptrdiff_t panel, down;
} Panels;

/* Where a product goes, and what is added to it: rows of `start`, or with step 0 one row. */
typedef struct {
    float *data;
    ptrdiff_t step;
    const float *start;
    ptrdiff_t start_step;
} Sums;

INLINE void panel_tile(Sums out, Rows a, Panels b, int depth, int row, int column, const int rows,
                       const int vectors) {
    vec sum[8][4];
    const float *x = a.data + row * a.across, *w = b.data + column / 16 * b.panel;
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[r][v] = AT(out.start + (row + r) * out.start_step + column + v * LANES);
    for (int k = 0; k < depth; k++, x += a.along, w += b.down)
        UNROLL for (int r = 0; r < rows; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] += AT(w + v * LANES / 16 * b.panel + v * LANES % 16) * x[r * a.across];
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            AT(out.data + (row + r) * out.step + column + v * LANES) = sum[r][v];
}

/* out (count, width) = start + a (count, depth) b (depth, width), for a count that 8 divides. */
INLINE void panel_product(Sums out, Rows a, Panels b, int count, int depth, int width) {
    int column = 0;
#define PANELS(panels, rows)                                     \
    for (; column + 16 * panels <= width; column += 16 * panels) \
        for (int row = 0; row < count; row += rows)              \
    panel_tile(out, a, b, depth, row, column, rows, panels * 16 / LANES)
#if LANES == 16
    if (width == 48) PANELS(3, 8);
    PANELS(2, 8);
#endif
    PANELS(1, LANES / 2);
#undef PANELS
}

INLINE Panels take_panels(const float **weights, int depth, int width) {
    return (Panels){take(weights, depth * width), depth * 16, 16};
}

/* A linear layer on rows that are `step` apart, which a convolution's overlap. */
INLINE void wide_dense(float *out, const float *x, int step, int count, int depth, int width,
                       const float **weights) {
    const Panels matrix = take_panels(weights, depth, width);
    panel_product((Sums){out, width, take(weights, width), 0}, (Rows){x, step, 1}, matrix, count,
                  depth, width);
}

/* A row's sums wait for one another, so rows are taken four at a time. */
#define FOUR_ROWS UNROLL for (int r = 0; r < 4; r++)

/* Layer norm without gain or shift, on each row, for a count that 4 divides. Those of `out` are
 * `step` apart. */
INLINE void normalise_rows(float *out, int step, const float *x, int count, int width) {
    for (int i = 0; i < count; i += 4, x += 4 * width, out += 4 * step) {
        vec sum[4] = {{0}}, squares[4] = {{0}};
        float mean[4], scale[4];
        for (int c = 0; c < width; c += LANES) FOUR_ROWS sum[r] += AT(x + r * width + c);
        FOUR_ROWS mean[r] = tree_sum(sum[r]) / width;
        for (int c = 0; c < width; c += LANES)
            FOUR_ROWS squares[r] += (AT(x + r * width + c) - mean[r]) * (AT(x + r * width + c) - mean[r]);
        FOUR_ROWS scale[r] = 1.f / __builtin_sqrtf(tree_sum(squares[r]) / width + 1e-5f);
        for (int c = 0; c < width; c += LANES)
            FOUR_ROWS AT(out + r * step + c) = (AT(x + r * width + c) - mean[r]) * scale[r];
    }
}
