/* Matrix products in 16-bit integers, which x86 multiplies twice as fast as floats.
 *
 * Each row is scaled to a norm of ROW_NORM, and networks/bandnet/layout.py scales each column of
 * the weights to twice that at most. So by Cauchy and Schwarz no sum overflows 32 bits. */

#define ROW_NORM 32000.f
enum { MAX_DEPTH = 2 * MAX_BAND_WIDTH };

typedef int16_t svec __attribute__((vector_size(2 * LANES), aligned(2), may_alias));
typedef int32_t pair __attribute__((may_alias));

/* Adds to each lane the products of its two halves. */
INLINE ivec add_pairs(ivec sum, ivec a, ivec b) {
#if LANES == 16 /* in assembly, so that nothing else comes to need VNNI */
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
#else
    sum = (ivec)_mm256_add_epi32((__m256i)sum, _mm256_madd_epi16((__m256i)a, (__m256i)b));
    __asm__("" : "+x"(sum)); /* or GCC regroups the sums, and spills them */
#endif
    return sum;
}

/* Four rows that are `step` apart. `units` gets what a unit of each is worth. */
INLINE void round_rows(int16_t *out, float *units, const float *x, int step, int depth) {
    vec squares[4] = {{0}};
    float scale[4];
    for (int k = 0; k < depth; k += LANES) FOUR_ROWS squares[r] += AT(x + r * step + k) * AT(x + r * step + k);
    FOUR_ROWS {
        const float norm = __builtin_sqrtf(tree_sum(squares[r]) + 1e-30f);
        scale[r] = ROW_NORM / norm, units[r] = norm * (1 / ROW_NORM);
    }
    for (int k = 0; k < depth; k += LANES) /* 1.5 * 2^23 leaves the nearest integer in the low bits */
        FOUR_ROWS *(svec *)(out + r * MAX_DEPTH + k) =
            __builtin_convertvector((ivec)(AT(x + r * step + k) * scale[r] + 12582912.f), svec);
}

INLINE void rounded_tile(Sums out, const pair *x, const float *units, const float *weights, int pairs,
                         int width, int row, int column, const int rows, const int vectors) {
    ivec sum[8][3] = {{{0}}};
    const float *w = weights + column * pairs, *column_units = weights + width * pairs + column;
    x += row * (MAX_DEPTH / 2);
    for (int k = 0; k < pairs; k++, x++, w += 16)
        UNROLL for (int r = 0; r < rows; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] = add_pairs(sum[r][v], (ivec)AT(w + v * LANES / 16 * 16 * pairs + v * LANES % 16),
                                      x[r * (MAX_DEPTH / 2)] + (ivec){0});
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            AT(out.data + (row + r) * out.step + column + v * LANES) =
                AT(out.start + (row + r) * out.start_step + column + v * LANES) +
                __builtin_convertvector(sum[r][v], vec) * (AT(column_units + v * LANES) * units[row + r]);
}

/* `panel_product` for rows that are `step` apart. The weights are panels of pairs, and then what a
 * unit of each column is worth. */
static void rounded_product(Sums out, const float *x, int step, const float *weights, int count, int depth,
                            int width) {
    int16_t rows[BANDS * MAX_DEPTH] ALIGNED;
    float units[BANDS];
    for (int row = 0; row < count; row += 4)
        round_rows(rows + row * MAX_DEPTH, units + row, x + row * step, step, depth);
    int column = 0;
#define PANELS(panels)                                             \
    for (; column + 16 * panels <= width; column += 16 * panels)   \
        for (int row = 0; row < count; row += LANES / 2)           \
    rounded_tile(out, (const pair *)rows, units, weights, depth / 2, width, row, column, LANES / 2, \
                 panels * 16 / LANES)
#if LANES == 16
    if (width % 48 == 0) PANELS(3);
    PANELS(2);
#endif
    PANELS(1);
#undef PANELS
}
