/* Chooses the int8 kernel: an instruction set's own, or the one for its dot product extension. */
#ifndef KPFCP_ISA_CHOOSE_INT8_H
#define KPFCP_ISA_CHOOSE_INT8_H
#include "../kernels.h"
#ifdef BUILDS_ARM_DOTPROD
#include <sys/auxv.h>
#endif

static inline BlocksKernel *choose_blocks_int8(const Kernels *kernels) {
#ifdef __x86_64__
    if (kernels == &kernels_avx512 && __builtin_cpu_supports("avx512vnni")) return blocks_int8_avx512_vnni;
    if (kernels == &kernels_avx512) kernels = &kernels_avx2;
#endif
#ifdef BUILDS_AVX_VNNI
    if (kernels == &kernels_avx2 && __builtin_cpu_supports("avxvnni")) return blocks_int8_avx_vnni;
#endif
#ifdef BUILDS_ARM_DOTPROD
    if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) return blocks_int8_arm_dotprod;
#endif
    return kernels->blocks_int8;
}
#endif
