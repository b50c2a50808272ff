/* The compiler's baseline: SSE2 on x86-64, NEON on 64-bit ARM. */
#include "kernels.h"

#define LANES 4
#define NAME "generic"
#define TABLE kernels_generic
#include "all_kernels.h"
