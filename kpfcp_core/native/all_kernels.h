/* Every kernel, compiled once by each isa_*.c for its instruction set. */
#include "vector.h"

#include "resampler.h"
#include "rls.h"

#include "layers.h"
#include "wide_layers.h"
#ifdef INTRINSIC
#include "rounded.h"
#endif
#if LANES == 16
#include "brief.h"
#endif

#include "bandnet.h"
#include "bandnet_bins.h"
#include "bandnet_mixer.h"
#include "bandnet_training.h"
#if LANES <= 8
#include "gtcrn.h"
#include "refiner.h"

#include "gru_training.h"
#include "layers_training.h"
#endif

const Kernels TABLE = {
    NAME,
    LANES,
    filter_run,
    resample_run,
    {{bandnet_split, bandnet_recall, bandnet_gate, bandnet_merge},
     {split_backward, recall_backward, gate_backward, merge_backward}},
    {bins_forward, bins_backward},
    {mixer_describe, mixer_combine, mixer_gradient},
#if LANES <= 8
    {gtcrn_run, refiner_run},
    gru_forward,
    gru_backward,
    {conv_forward, conv_gradient, depthwise_forward, depthwise_gradient, norm_sums, norm_forward,
     norm_gradient_sums, norm_gradient},
#endif
};
