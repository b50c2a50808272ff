/* Fills the table of kernels for one instruction set. The including file defines LANES, NAME and TABLE. */
#ifndef KPFCP_ISA_TABLE_H
#define KPFCP_ISA_TABLE_H
#include "../dnsmos/sparse_conv.h"
#include "../filters/resampler.h"
#include "../filters/rls.h"
#include "../bandnet/bins.h"
#include "../bandnet/mixer.h"
#include "../bandnet/bands_backward.h"
#include "../bandnet/blocks_int16.h"
#if LANES <= 8
#include "../bandnet/blocks_int8.h"
#include "../gtcrn/inference.h"
#include "../legacy/refiner.h"
#include "../training/gru.h"
#include "../training/conv_norm.h"
#endif

#ifdef TABLE
const Kernels TABLE = {
    .name = NAME, .lanes = LANES, .rls = rls_run, .resample = resample_run, .sparse_conv = sparse_conv,
    .band_forward = {[SPLIT] = bandnet_split, [LSTM] = bandnet_lstm, [GATE] = bandnet_gate, [MERGE] = bandnet_merge},
    .band_backward = {[SPLIT] = bandnet_split_backward, [LSTM] = bandnet_lstm_backward,
                      [GATE] = bandnet_gate_backward, [MERGE] = bandnet_merge_backward},
    .split_frames = bandnet_split_frames, .bins_forward = bins_forward, .bins_backward = bins_backward,
    .mixer = {[MIXER_FEATURES] = mixer_extract_features, [MIXER_COMBINE] = mixer_combine,
              [MIXER_BACKWARD] = mixer_backward},
#ifdef INTRINSIC
    .blocks_int16 = bandnet_blocks_int16,
#endif
#if LANES <= 8
    .blocks_int8 = bandnet_blocks_int8,
    .networks = {[GTCRN] = &gtcrn_network, [REFINER] = &refiner_network},
    .gru_forward = gru_forward, .gru_backward = gru_backward,
    .layer = {[CONV_FORWARD] = conv_forward, [CONV_BACKWARD] = conv_backward,
              [DEPTHWISE_FORWARD] = depthwise_forward, [DEPTHWISE_BACKWARD] = depthwise_backward,
              [NORM_FORWARD_SUMS] = norm_forward_sums, [NORM_FORWARD] = norm_forward,
              [NORM_BACKWARD_SUMS] = norm_backward_sums, [NORM_BACKWARD] = norm_backward},
#endif
};
#endif
#endif
