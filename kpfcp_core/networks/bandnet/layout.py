"""Lays out BandNet's weights for the kernels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from kpfcp_core.arrays import Real, Tensors
from kpfcp_core.networks.bandnet.design import BIN_WIDTH, SECTIONS, Design
from kpfcp_core.networks.native_backend import flatten

_PANEL = 16
_COLUMN_NORM, _LARGEST = 64_000, 32_767  # see native/rounded.h

Parts = list[Any]
"""A layer's weights in its kernel's order: matrices (outputs, inputs), and flat arrays."""


class Numbers(IntEnum):
    """What the bands' matrices hold."""

    FLOATS = 0
    ROUNDED = 1
    """16-bit integers."""
    BRIEF = 2
    """bfloat16, for training."""


@dataclass(frozen=True)
class BlockLayout:
    keep: Real
    recall: list[Real]
    """For each direction in time."""
    gate: Real


@dataclass(frozen=True)
class Layout:
    design: Design
    numbers: Numbers
    split: Real
    blocks: list[BlockLayout]
    merge: Real
    bins: Real


def lay_out(design: Design, stored: Tensors, numbers: Numbers = Numbers.FLOATS) -> Layout:
    """For inference, which multiplies in floats or in rounded integers."""
    pack = _rounded_panels if numbers == Numbers.ROUNDED else panels
    tensors = {name: value.astype(np.float32) for name, value in stored.items()}
    bands = BandParts(np, design, tensors)

    def packed(parts: Parts) -> Real:
        return flatten([pack(part) if part.ndim == 2 else part for part in parts])

    blocks = [
        BlockLayout(bands.keep(k), [packed(way) for way in bands.recall(k)], packed(bands.gate(k)))
        for k in range(design.blocks)
    ]
    bins = [part for matrix, bias in bin_layers(tensors) for part in (panels(matrix), bias)]
    return Layout(
        design, numbers, packed(bands.split()), blocks, packed(bands.merge()), flatten(bins)
    )


@dataclass(frozen=True)
class BandParts:
    """What each layer over the bands takes, from the tensors of `xp`: `numpy` or `torch`."""

    xp: Any
    design: Design
    tensors: Mapping[str, Any]

    def split(self) -> Parts:
        biases, matrices = [], []
        for index, (bands, bins) in enumerate(SECTIONS):
            matrix, bias = self._linear(f"split.{index}")
            biases += [bias] * bands
            matrices += list(matrix.reshape(len(matrix), -1, bins * BIN_WIDTH).swapaxes(0, 1))
        return [self.tensors["place"].reshape(-1) + self.xp.concatenate(biases), *matrices]

    def keep(self, block: int) -> Any:
        return self.tensors[f"blocks.{block}.keep"]

    def recall(self, block: int) -> list[Parts]:
        """For each direction in time."""
        (matrix, bias), ways = self._linear(f"blocks.{block}.recalled"), self.design.ways
        shares, layers = matrix.reshape(len(matrix), ways, -1).swapaxes(0, 1), []
        for way, share in zip(["", "_reverse"], shares, strict=False):
            weights, biases = (
                [self.tensors[f"blocks.{block}.lstm.{kind}_{x}_l0{way}"] for x in ("ih", "hh")]
                for kind in ("weight", "bias")
            )
            lstm = [self.xp.concatenate(weights, 1), biases[0] + biases[1]]
            layers.append([*lstm, share, bias / ways])
        return layers

    def gate(self, block: int) -> Parts:
        name = f"blocks.{block}"
        both, mix = self._linear(f"{name}.gate", f"{name}.value"), self.tensors[f"{name}.mix"]
        return [*both, mix.reshape(-1), *self._linear(f"{name}.mixed")]

    def merge(self) -> Parts:
        return [part for index in range(len(SECTIONS)) for part in self._linear(f"merge.{index}")]

    def _linear(self, *names: str) -> Parts:
        """Layers with the same input, as one."""
        return [
            self.xp.concatenate([self.tensors[f"{name}.{kind}"] for name in names])
            for kind in ("weight", "bias")
        ]


def bin_layers(tensors: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """The matrices and biases of the network for each bin, from arrays or from torch's tensors."""
    gru, decode = "gru.groups.0", tensors["decode.weight"]
    return [
        (tensors["encode.weight"], tensors["encode.bias"]),
        (tensors[f"{gru}.weight_ih_l0"], tensors[f"{gru}.bias_ih_l0"]),
        (tensors[f"{gru}.weight_hh_l0"], tensors[f"{gru}.bias_hh_l0"]),
        (decode.swapaxes(1, 2).reshape(len(decode), -1), tensors["decode.bias"]),
        (tensors["output.weight"], tensors["output.bias"]),
    ]


def panels(matrix: Any) -> Any:
    """(outputs, inputs) -> flat, 16 outputs at a time."""
    return matrix.reshape(-1, _PANEL, matrix.shape[1]).swapaxes(1, 2).reshape(-1)


def _rounded_panels(matrix: Real) -> Real:
    """The same with two integers in each float's place, and then what each output's unit is."""
    units = np.maximum(np.linalg.norm(matrix, axis=1) / _COLUMN_NORM, abs(matrix).max(1) / _LARGEST)
    whole = np.rint(matrix / np.maximum(units, 1e-30)[:, None]).astype(np.int16, order="C")
    return np.concatenate([panels(whole.view(np.float32)), units])
