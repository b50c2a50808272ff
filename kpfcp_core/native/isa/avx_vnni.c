/* Compiles the int8 kernel again, for AVX2 with AVX-VNNI. */
#include "../kernels.h"

#ifdef BUILDS_AVX_VNNI
#include <immintrin.h>
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avxvnni,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avxvnni,avx2,fma")
#endif

#define LANES 8
#define INTRINSIC(name) _mm256_##name
#define VNNI_PRODUCTS(sum, x, weights) _mm256_dpbusd_avx_epi32((__m256i)sum, (__m256i)x, (__m256i)weights)
#include "../bandnet/blocks_int8.h"

void blocks_int8_avx_vnni(const BlocksJob *job) { bandnet_blocks_int8(job); }

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
