/* Compiles every kernel for AVX2 with FMA. */
#include "../kernels.h"

#ifdef __x86_64__
#include <immintrin.h>
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 8
#define NAME "avx2"
#define TABLE kernels_avx2
#define INTRINSIC(name) _mm256_##name
#include "table.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
