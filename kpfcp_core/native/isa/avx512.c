/* Compiles every kernel for AVX-512. */
#include "../kernels.h"

#ifdef __x86_64__
#include <immintrin.h>
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx2,fma")
#endif

#define LANES 16
#define NAME "avx512"
#define TABLE kernels_avx512
#define INTRINSIC(name) _mm512_##name
#include "table.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
