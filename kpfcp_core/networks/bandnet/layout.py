"""Packs BandNet's weights into the flat arrays that its C kernels read."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from kpfcp_core.array_types import RealArray, Tensors
from kpfcp_core.native import kernels
from kpfcp_core.networks.bandnet.design import BANDS, BIN_WIDTH, SECTIONS, BandNetConfig
from kpfcp_core.networks.bandnet.int8 import pack_int8_linear
from kpfcp_core.networks.bandnet.int16 import pack_int16_linear, quantise_int16
from kpfcp_core.networks.native_backend import pack_weights

_PANEL = 16
_COLUMN_NORM, _INT16_MAX = 2 * kernels.INT16_ROW_NORM, 32_767  # native/bandnet/int16.h says why.

LayerWeights = list[Any]
"""A layer's weights are matrices (outputs, inputs) and flat arrays, in its kernel's order."""


class Precision(IntEnum):
    """Names the precision of the matrices in the layers over the bands."""

    FLOAT32 = kernels.FLOAT32
    INT16 = kernels.INT16  # Only inference uses this.
    BF16 = kernels.BF16  # Only training uses this.


@dataclass(frozen=True)
class PackedBlock:
    keep: RealArray
    lstm: list[RealArray]  # There is one for each direction in time.
    gate: RealArray


@dataclass(frozen=True)
class JoinedBlocks:
    """Holds the weights of all blocks, for a kernel that runs them in one call."""

    keep: RealArray  # (blocks, knots, width)
    weights: RealArray


@dataclass(frozen=True)
class PackedBandNet:
    design: BandNetConfig
    precision: Precision
    split: RealArray
    blocks: list[PackedBlock] | JoinedBlocks
    merge: RealArray
    bins: RealArray


def pack_bandnet(
    design: BandNetConfig,
    stored: Tensors,
    precision: Precision = Precision.FLOAT32,
    *,
    joined: bool = False,
) -> PackedBandNet:
    """Pack stored weights for inference, which multiplies in float32 or in int16.

    With `joined`, one kernel runs all the blocks: an offline network's in int8, and a causal one's
    in int16. Only the layers before and after them then have that `precision`.
    """
    pack_matrix = _pack_int16_panels if precision == Precision.INT16 else pack_panels
    tensors = {name: value.astype(np.float32) for name, value in stored.items()}
    bands = BandLayers(np, design, tensors)

    def pack(parts: LayerWeights) -> RealArray:
        return pack_weights([pack_matrix(part) if part.ndim == 2 else part for part in parts])

    def pack_block(k: int) -> PackedBlock:
        lstm = [pack(direction) for direction in bands.list_lstm(k)]
        return PackedBlock(bands.get_keep(k), lstm, pack(bands.list_gate(k)))

    blocks = _join_blocks(bands) if joined else [*map(pack_block, range(design.blocks))]
    bins = [x for matrix, bias in list_bin_layers(tensors) for x in (pack_panels(matrix), bias)]
    split, merge = pack(bands.list_split()), pack(bands.list_merge())
    return PackedBandNet(design, precision, split, blocks, merge, pack_weights(bins))


@dataclass(frozen=True)
class BandLayers:
    """Gathers the weights of each layer over the bands. `xp` is `numpy` or `torch`."""

    xp: Any
    design: BandNetConfig
    tensors: Mapping[str, Any]

    def list_split(self) -> LayerWeights:
        biases, matrices = [], []
        for index, (bands, bins) in enumerate(SECTIONS):
            matrix, bias = self._join(f"split.{index}")
            biases += [bias] * bands
            matrices += list(matrix.reshape(len(matrix), -1, bins * BIN_WIDTH).swapaxes(0, 1))
        return [self.tensors["place"].reshape(-1) + self.xp.concatenate(biases), *matrices]

    def get_keep(self, block: int) -> Any:
        return self.tensors[f"blocks.{block}.keep"]

    def list_lstm(self, block: int) -> list[LayerWeights]:
        """Return the weights of a block's LSTM and its projection, for each direction in time."""
        (matrix, bias), count = self._join(f"blocks.{block}.recalled"), self.design.directions
        projections, layers = matrix.reshape(len(matrix), count, -1).swapaxes(0, 1), []
        for suffix, projection in zip(["", "_reverse"], projections, strict=False):
            weights, biases = (
                [self.tensors[f"blocks.{block}.lstm.{kind}_{x}_l0{suffix}"] for x in ("ih", "hh")]
                for kind in ("weight", "bias")
            )
            lstm = [self.xp.concatenate(weights, 1), biases[0] + biases[1]]
            layers.append([*lstm, projection, bias / count])
        return layers

    def list_gate(self, block: int) -> LayerWeights:
        name = f"blocks.{block}"
        gates_values = self._join(f"{name}.gate", f"{name}.value")
        return [
            *gates_values,
            self.tensors[f"{name}.mix"].reshape(-1),
            *self._join(f"{name}.mixed"),
        ]

    def list_merge(self) -> LayerWeights:
        return [part for k in range(len(SECTIONS)) for part in self._join(f"merge.{k}")]

    def _join(self, *names: str) -> LayerWeights:
        """Return the matrix and the bias of linear layers that share their input, joined as one."""
        return [
            self.xp.concatenate([self.tensors[f"{name}.{kind}"] for name in names])
            for kind in ("weight", "bias")
        ]


def list_bin_layers(tensors: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """Return the per-bin network's matrices and biases, from NumPy's arrays or torch's tensors."""
    gru, decode = "gru.groups.0", tensors["decode.weight"]
    return [
        (tensors["encode.weight"], tensors["encode.bias"]),
        (tensors[f"{gru}.weight_ih_l0"], tensors[f"{gru}.bias_ih_l0"]),
        (tensors[f"{gru}.weight_hh_l0"], tensors[f"{gru}.bias_hh_l0"]),
        (decode.swapaxes(1, 2).reshape(len(decode), -1), tensors["decode.bias"]),
        (tensors["output.weight"], tensors["output.bias"]),
    ]


def pack_panels(matrix: Any) -> Any:
    """Flatten a matrix (outputs, inputs) into panels of 16 outputs."""
    return matrix.reshape(-1, _PANEL, matrix.shape[1]).swapaxes(1, 2).reshape(-1)


def _pack_int16_panels(matrix: RealArray) -> RealArray:
    """Quantise a matrix to int16, and return panels of pairs followed by each output's scale."""
    integers, scales = quantise_int16(matrix, _INT16_MAX, _COLUMN_NORM)
    return np.concatenate([pack_panels(integers.view(np.float32)), scales])


def _join_blocks(bands: BandLayers) -> JoinedBlocks:
    """Pack every block in the order that native/bandnet/blocks_int8.h and blocks_int16.h read."""
    width, blocks, parts = bands.design.width, range(bands.design.blocks), []
    by_unit = np.arange(4 * width).reshape(4, width).T.ravel()
    by_group = np.arange(2 * width).reshape(2, -1, BIN_WIDTH).swapaxes(0, 1).ravel()
    plain, normalised = kernels.INT8_NORM_LIMIT, kernels.INT8_LAYER_NORM_LIMIT
    int8 = bands.design.offline
    products = 2 if int8 else 1  # In int8, a layer that adds to its block's input runs twice.

    def pack(matrix: RealArray, bias: RealArray, int8_norm: int) -> RealArray:
        return (
            pack_int8_linear(matrix, bias, int8_norm) if int8 else pack_int16_linear(matrix, bias)
        )

    for k in blocks:
        for matrices, bias, projection, projection_bias in bands.list_lstm(k):
            from_input, from_hidden = np.hsplit(matrices[by_unit], 2)
            parts.append(pack(from_hidden, bias[by_unit], plain))
            parts.append(pack(from_input, np.zeros_like(bias), normalised))
            parts.append(pack(projection, projection_bias / products, plain))
        matrix, bias, mix, output, output_bias = bands.list_gate(k)
        mixes = mix.reshape(-1, BANDS, BANDS).swapaxes(1, 2)
        gates_values = pack(matrix[by_group], bias[by_group], normalised)
        groups = np.split(gates_values, len(mixes))
        parts += [part for pair in zip(groups, mixes, strict=True) for part in pair]
        parts.append(pack(output, output_bias / products, plain))
    return JoinedBlocks(np.stack([bands.get_keep(k) for k in blocks]), pack_weights(parts))
