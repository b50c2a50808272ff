/* The layers that inference and training share. Activations are (bands, channels), and the vector
 * runs along the channels, so output channels come in multiples of 8. */

/* Element (row, k) is at data[row * across + k * along]; rows may overlap, as in a convolution. */
typedef struct {
    const float *data;
    ptrdiff_t across, along;
} Rows;

INLINE void product_tile(float *out, Rows a, const float *b, int depth, int width,
                         const float *start, int start_step, const int rows, const int vectors) {
    vec sum[12][4];
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++) sum[r][v] = AT(start + r * start_step + v * LANES);
    for (int k = 0; k < depth; k++)
        UNROLL for (int r = 0; r < rows; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] += AT(b + k * width + v * LANES) * a.data[r * a.across + k * a.along];
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++) AT(out + r * width + v * LANES) = sum[r][v];
}

INLINE void product_strip(float *out, Rows a, const float *b, int count, int depth, int width,
                          const float *start, int start_step, const int rows, const int vectors) {
    int r = 0;
#define TILES(size)                                                                            \
    for (; r + size <= count; r += size)                                                       \
    product_tile(out + r * width, (Rows){a.data + r * a.across, a.across, a.along}, b, depth, \
                 width, start + r * start_step, start_step, size, vectors)
    TILES(rows);
    TILES(3);
    TILES(1);
#undef TILES
}

/* out (count, width) = start + a (count, depth) b (depth, width). `start` is one row of biases
 * (start_step 0), or `out` itself (start_step = width) to accumulate. */
INLINE void product(float *out, Rows a, const float *b, int count, int depth, int width,
                    const float *start, int start_step) {
    int c = 0;
#define STRIPS(rows, vectors)                               \
    for (; c + vectors * LANES <= width; c += vectors * LANES) \
    product_strip(out + c, a, b + c, count, depth, width, start + c, start_step, rows, vectors)
    if (count == 1) STRIPS(1, 4);
    STRIPS(6, 2);
    STRIPS(8, 1);
#undef STRIPS
}

/* One frame of a depthwise 3x3 convolution over three frames of 16 channels, oldest first. */
INLINE void depthwise(float *out, const float *const frames[3], const float *weight,
                      const float *bias, int bands) {
    for (int c = 0; c < 16; c += LANES)
        for (int f = 0; f < bands; f++) {
            vec sum = AT(bias + c);
            UNROLL for (int i = 0; i < 3; i++) {
                const float *x = frames[i] + f * 16 + c, *w = weight + i * 48 + c;
                if (f > 0) sum += AT(w) * AT(x - 16);
                sum += AT(w + 16) * AT(x);
                if (f + 1 < bands) sum += AT(w + 32) * AT(x + 16);
            }
            AT(out + f * 16 + c) = sum;
        }
}

/* Inference takes its weights from one flat array, layer after layer. */
INLINE const float *take(const float **weights, int count) { return (*weights += count) - count; }

/* A linear layer or, where rows overlap (step < depth), a convolution across bands. */
INLINE void dense(float *out, const float *x, int step, int count, int depth, int width,
                  const float **weights) {
    const float *matrix = take(weights, depth * width);
    product(out, (Rows){x, step, 1}, matrix, count, depth, width, take(weights, width), 0);
}

INLINE int recurrent_floats(int hidden) { return 3 * hidden * hidden + 3 * hidden; }

/* One step of `count` GRUs that share their weights, given their projected inputs. */
INLINE void recur(float *out, const float *before, const float *projected, const int count,
                  const int hidden, const float *weights) {
    float inner[33 * 48] ALIGNED;
    dense(inner, before, hidden, count, hidden, 3 * hidden, &weights);
    for (int i = 0; i < count; i++)
        for (int u = 3 * hidden * i; u < 3 * hidden * i + 2 * hidden; u += LANES)
            AT(inner + u) = vsigmoid(AT(inner + u) + AT(projected + u));
    for (int i = 0; i < count; i++)
        for (int u = 0; u < hidden; u += LANES) {
            const int r = 3 * hidden * i + u, z = r + hidden, n = z + hidden, at = hidden * i + u;
            vec fresh = vtanh(AT(projected + n) + AT(inner + r) * AT(inner + n));
            AT(out + at) = fresh + AT(inner + z) * (AT(before + at) - fresh);
        }
}
