/* Defines `cvec`, a vector of LANES complex numbers, with its real and imaginary parts apart. */
#ifndef KPFCP_COMMON_COMPLEX_H
#define KPFCP_COMMON_COMPLEX_H
#include "vector.h"

typedef struct { vec re, im; } cvec;

/* Computes sum += a b. */
INLINE void add_product(cvec *sum, cvec a, cvec b) {
    sum->re = sum->re + a.re * b.re - a.im * b.im;
    sum->im = sum->im + a.re * b.im + a.im * b.re;
}

/* Computes sum += conj(a) b. */
INLINE void add_conj_product(cvec *sum, cvec a, cvec b) {
    sum->re = sum->re + a.re * b.re + a.im * b.im;
    sum->im = sum->im + a.re * b.im - a.im * b.re;
}

/* Loads `count` complex64 values, and zeroes the other lanes. A full vector has its own loop, which is unrolled. */
INLINE cvec load_complex(const float *pairs, int count) {
    cvec x = {{0}};
    if (count == LANES) UNROLL for (int i = 0; i < LANES; i++) x.re[i] = pairs[2 * i], x.im[i] = pairs[2 * i + 1];
    else for (int i = 0; i < count; i++) x.re[i] = pairs[2 * i], x.im[i] = pairs[2 * i + 1];
    return x;
}

INLINE void store_complex(float *pairs, cvec x, int count) {
    if (count == LANES) UNROLL for (int i = 0; i < LANES; i++) pairs[2 * i] = x.re[i], pairs[2 * i + 1] = x.im[i];
    else for (int i = 0; i < count; i++) pairs[2 * i] = x.re[i], pairs[2 * i + 1] = x.im[i];
}
#endif
