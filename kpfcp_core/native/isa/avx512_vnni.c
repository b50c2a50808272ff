/* Compiles the int8 kernel again, for AVX-512 with VNNI. */
#include "../kernels.h"

#ifdef __x86_64__
#include <immintrin.h>
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512vnni,avx512f,avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx512vnni,avx512f,avx2,fma")
#endif

#define LANES 16
#define INTRINSIC(name) _mm512_##name
#define VNNI_PRODUCTS(sum, x, weights) _mm512_dpbusd_epi32((__m512i)sum, (__m512i)x, (__m512i)weights)
#include "../bandnet/blocks_int8.h"

void blocks_int8_avx512_vnni(const BlocksJob *job) { bandnet_blocks_int8(job); }

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
