/* Matrix products in bfloat16, which processors that have it multiply twice as fast as floats. They are
 * for training. Two numbers that follow each other in a sum share a float's place. */

/* bfloat16 is a float's upper half. */
INLINE uvec upper_half(const float *x) { return ((uvec)AT(x) + 0x8000) >> 16; }

INLINE void brief_tile(Sums out, Rows a, Panels b, int pairs, int row, int column, const int vectors) {
    vec sum[8][3];
    const float *x = a.data + row * a.across, *w = b.data + column / 16 * b.panel;
    UNROLL for (int r = 0; r < 8; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[r][v] = AT(out.start + (row + r) * out.start_step + column + v * 16);
    for (int k = 0; k < pairs; k++, x += a.along, w += b.down)
        UNROLL for (int r = 0; r < 8; r++)
            UNROLL for (int v = 0; v < vectors; v++) /* in assembly, so that nothing else comes to need it */
                __asm__("vdpbf16ps %2, %1, %0"
                        : "+v"(sum[r][v])
                        : "v"(AT(w + v * b.panel)), "v"(*(const pair *)(x + r * a.across) + (ivec){0}));
    UNROLL for (int r = 0; r < 8; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            AT(out.data + (row + r) * out.step + column + v * 16) = sum[r][v];
}

INLINE void pair_product(Sums out, Rows a, Panels b, int count, int pairs, int width) {
    int column = 0;
    for (; width % 48 == 0 && column < width; column += 48)
        for (int row = 0; row < count; row += 8) brief_tile(out, a, b, pairs, row, column, 3);
    for (; column + 32 <= width; column += 32)
        for (int row = 0; row < count; row += 8) brief_tile(out, a, b, pairs, row, column, 2);
    if (column < width)
        for (int row = 0; row < count; row += 8) brief_tile(out, a, b, pairs, row, column, 1);
}

/* `panel_product` for rows that are `step` apart. The weights are panels of pairs. */
static void brief_product(Sums out, const float *x, int step, const float *weights, int count, int depth,
                          int width) {
    enum { ROW = 2 * MAX_BAND_WIDTH + 8 }; /* pairs; no power of two, whose rows would share a cache set */
    float rows[BANDS * ROW] ALIGNED;
    for (int row = 0; row < count; row++)
        for (int k = 0; k < depth; k += 16)
            *(svec *)(rows + row * ROW + k / 2) = __builtin_convertvector(upper_half(x + row * step + k), svec);
    pair_product(out, (Rows){rows, ROW, 1}, (Panels){weights, depth * 8, 16}, count, depth / 2, width);
}

/* Pairs each row with the next, in panels. */
INLINE void pair_rows(float *out, const float *x, int step, int count, int width) {
    for (int c = 0; c < width; c += 16)
        for (int row = 0; row < count; row += 2, out += 16)
            AT(out) = (vec)(upper_half(x + row * step + c) | upper_half(x + (row + 1) * step + c) << 16);
}

/* out (height, width) += the sum, over `count` rows, of a's row as a column times b's row. */
static void brief_outer(float *out, const float *a, int a_step, int height, const float *b, int b_step,
                        int width, int count) {
    float left[BANDS * 8] ALIGNED, right[BANDS * MAX_BAND_WIDTH] ALIGNED;
    pair_rows(right, b, b_step, count, width);
    for (int row = 0; row < height; row += 16, out += 16 * width) {
        pair_rows(left, a + row, a_step, count, 16);
        pair_product((Sums){out, width, out, width}, (Rows){left, 1, 16}, (Panels){right, count * 8, 16}, 16,
                     count / 2, width);
    }
}
