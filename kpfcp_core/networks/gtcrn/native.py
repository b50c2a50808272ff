"""Lays out GTCRN's weights for `native/gtcrn/inference.h`, with the batch norms folded in."""

import numpy as np

from kpfcp_core.array_types import RealArray, Tensors
from kpfcp_core.networks.gtcrn.bands import build_band_matrix
from kpfcp_core.networks.native_backend import (
    lay_out_gru,
    lay_out_gru_half,
    lay_out_linear,
    pack_weights,
)

_NORM_EPSILON = 1e-5


def pack_gtcrn(tensors: Tensors) -> RealArray:
    parts = [_find_upper_shares(), *_pack_conv(tensors, "down.0"), *_pack_conv(tensors, "down.1")]
    for index in range(3):
        parts += _pack_temporal(tensors, f"encoder.{index}")
    for index in range(4):
        parts += _pack_path(tensors, f"paths.{index}", across_bands=index % 2 == 0)
    for index in range(3):
        parts += _pack_temporal(tensors, f"decoder.{index}")
    return pack_weights(parts + _pack_conv(tensors, "up.0") + _pack_conv(tensors, "up.1"))


def _find_upper_shares() -> RealArray:
    """Return each bin's share in the higher of the two bands that it lies between."""
    shares = [column[column > 0] for column in build_band_matrix().T]
    return np.pad([share[1] if len(share) == 2 else 0 for share in shares], (0, 7))


def _pack_conv(tensors: Tensors, name: str) -> list[RealArray]:
    """Return a convolution as (taps, inputs, outputs), its bias, and any PReLU's slope."""
    gain, shift, mean, variance = (
        tensors[f"{name}.norm.{part}"].astype(np.float64)
        for part in ("weight", "bias", "running_mean", "running_var")
    )
    scale = gain / np.sqrt(variance + _NORM_EPSILON)
    weight, bias = tensors[f"{name}.conv.weight"], tensors[f"{name}.conv.bias"]
    if name in ("down.1", "up.0"):  # These have two groups.
        dense = np.zeros((16, 16, 1, 5))
        dense[:8, :8], dense[8:, 8:] = weight[:8], weight[8:]
        weight = dense
    axes = (2, 3, 0, 1) if name.startswith("up") else (2, 3, 1, 0)
    taps, bias = weight.transpose(axes) * scale, (bias - mean) * scale + shift
    if name == "down.0" or name.endswith("expand"):  # Order subbands by band, then by channel.
        taps = taps.reshape(taps.shape[1], -1, 3, 16).transpose(0, 2, 1, 3)
    if name.startswith("up"):  # Each row of output is a pair of bands.
        pairs = np.pad(taps[0], ((0, 1), (0, 0), (0, 0))).reshape(3, 2, 16, -1)[::-1]
        padding = (0, -2 * len(bias) % 8)
        taps = np.pad(pairs.transpose(0, 2, 1, 3).reshape(48, -1), ((0, 0), padding))
        bias = np.pad(np.tile(bias, 2), padding)
    slope = tensors.get(f"{name}.act.weight")
    return [taps, bias] if slope is None else [taps, bias, np.repeat(slope, 8)]


def _pack_temporal(tensors: Tensors, name: str) -> list[RealArray]:
    blocks = [_pack_conv(tensors, f"{name}.{part}") for part in ("expand", "depthwise", "project")]
    parts = [part for block in blocks for part in block]
    return (
        parts + lay_out_gru(tensors, f"{name}.gate_gru") + lay_out_linear(tensors, f"{name}.gate")
    )


def _pack_path(tensors: Tensors, name: str, *, across_bands: bool) -> list[RealArray]:
    matrix, bias = lay_out_linear(tensors, f"{name}.linear")
    if across_bands:
        up, down = (
            lay_out_gru_half(tensors, f"{name}.gru", "ih", suffix) for suffix in ("", "_reverse")
        )
        parts = [np.concatenate(pair, -1) for pair in zip(up, down, strict=True)]
        for suffix in ("", "_reverse"):
            parts += lay_out_gru_half(tensors, f"{name}.gru", "hh", suffix)
        matrix = matrix.reshape(2, 2, 4, 16).transpose(
            1, 0, 2, 3
        )  # Order by direction, then group.
    else:
        parts = lay_out_gru(tensors, f"{name}.gru")
    return [*parts, matrix, bias, tensors[f"{name}.norm.weight"], tensors[f"{name}.norm.bias"]]
