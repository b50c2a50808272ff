/* Compiles the int8 kernel again, for 64-bit ARM with the dot product extension. */
#include "../kernels.h"

#ifdef BUILDS_ARM_DOTPROD
#pragma GCC target("arch=armv8.2-a+dotprod")

#define LANES 4
#include "../bandnet/blocks_int8.h"

void blocks_int8_arm_dotprod(const BlocksJob *job) { bandnet_blocks_int8(job); }
#endif
