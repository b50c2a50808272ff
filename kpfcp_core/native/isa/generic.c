/* Compiles every kernel for the compiler's baseline: SSE2 on x86-64, NEON on 64-bit ARM. */
#define LANES 4
#define NAME "generic"
#define TABLE kernels_generic
#include "table.h"
