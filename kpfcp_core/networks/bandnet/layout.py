"""Lays out BandNet's weights for the kernels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kpfcp_core.arrays import Real, Tensors
from kpfcp_core.networks.bandnet.design import SECTIONS, Design
from kpfcp_core.networks.native_backend import flatten

_PANEL = 16
_COLUMN_NORM, _LARGEST = 64_000, 32_767  # see native/rounded.h


@dataclass(frozen=True)
class BlockLayout:
    keep: Real
    recall: list[Real]
    """For each direction in time."""
    gate: Real


@dataclass(frozen=True)
class Layout:
    design: Design
    rounded: bool
    """Whether the bands' matrices are 16-bit integers."""
    split: Real
    blocks: list[BlockLayout]
    merge: Real
    bins: Real


def lay_out(design: Design, stored: Tensors, rounded: bool = False) -> Layout:
    pack = _rounded_panels if rounded else panels
    tensors = {name: value.astype(np.float32) for name, value in stored.items()}
    biases = [np.tile(tensors[f"split.{k}.bias"], (n, 1)) for k, (n, _) in enumerate(SECTIONS)]
    split = [tensors["place"] + np.concatenate(biases)]
    merge: list[Real] = []
    for index in range(len(SECTIONS)):
        split += map(pack, np.split(tensors[f"split.{index}.weight"], design.stride, 1))
        merge += _linear(tensors, pack, f"merge.{index}")
    blocks = [
        _block(tensors, pack, f"blocks.{index}", design.ways) for index in range(design.blocks)
    ]
    bins = [part for matrix, bias in bin_layers(tensors) for part in (panels(matrix), bias)]
    return Layout(design, rounded, flatten(split), blocks, flatten(merge), flatten(bins))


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


def _linear(tensors: Tensors, pack: Callable[[Real], Real], *names: str) -> list[Real]:
    """Layers with the same input, as one."""
    weight, bias = (
        np.concatenate([tensors[f"{name}.{kind}"] for name in names]) for kind in ("weight", "bias")
    )
    return [pack(weight), bias]


def _block(tensors: Tensors, pack: Callable[[Real], Real], name: str, ways: int) -> BlockLayout:
    recall = []
    shares = np.split(tensors[f"{name}.recalled.weight"], ways, 1)
    for way, share in zip(["", "_reverse"], shares, strict=False):
        weights, biases = (
            [tensors[f"{name}.lstm.{kind}_{half}_l0{way}"] for half in ("ih", "hh")]
            for kind in ("weight", "bias")
        )
        lstm = [pack(np.concatenate(weights, 1)), biases[0] + biases[1]]
        recall.append(flatten([*lstm, pack(share), tensors[f"{name}.recalled.bias"] / ways]))
    gate = [*_linear(tensors, pack, f"{name}.gate", f"{name}.value"), tensors[f"{name}.mix"]]
    gate += _linear(tensors, pack, f"{name}.mixed")
    return BlockLayout(tensors[f"{name}.keep"], recall, flatten(gate))
