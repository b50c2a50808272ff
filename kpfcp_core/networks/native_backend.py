"""Runs a network's inference kernel, and lays out linear and GRU layers for such kernels."""

import numpy as np

from kpfcp_core.array_types import RealArray, Tensors
from kpfcp_core.native import aligned_zeros, choose_narrow_instruction_set, kernels

GTCRN_KERNEL = 0
"""This is GTCRN's index in the C kernels' table of networks."""


class NativeNetwork:
    """Runs a network on one channel. It has its own state, and shares the weights."""

    def __init__(self, kernel: int, weights: RealArray, frame_shape: tuple[int, ...]) -> None:
        self._kernel, self._weights, self._frame_shape = kernel, weights, frame_shape
        self._isa = choose_narrow_instruction_set()
        self._state = aligned_zeros(kernels.count_network_state()[kernel])
        self._position = 0

    def __call__(self, frames: RealArray) -> RealArray:
        out = np.empty((len(frames), *self._frame_shape), frames.dtype)
        buffers = (self._weights, self._state, np.ascontiguousarray(frames), out)
        kernels.run_network(self._isa, self._kernel, self._position, len(frames), *buffers)
        self._position += len(frames)
        return out


def pack_weights(parts: list[RealArray]) -> RealArray:
    flat = aligned_zeros(sum(part.size for part in parts))
    flat[:] = np.concatenate([part.ravel() for part in parts])
    return flat


def lay_out_linear(tensors: Tensors, name: str) -> list[RealArray]:
    return [tensors[f"{name}.weight"].T, tensors[f"{name}.bias"]]


def lay_out_gru_half(tensors: Tensors, name: str, half: str, suffix: str = "") -> list[RealArray]:
    """Lay out a grouped GRU's input (`ih`) or hidden (`hh`) weights as a block-diagonal layer."""
    keys = (f"{name}.groups.{group}.{{}}_{half}_l0{suffix}" for group in range(2))
    groups = [key for key in keys if key.format("weight") in tensors]
    weight, bias = (
        np.stack([tensors[key.format(kind)] for key in groups]) for kind in ("weight", "bias")
    )
    gates = weight.reshape(len(groups), 3, -1, weight.shape[-1])
    matrix = np.einsum("gkoi,gh->gikho", gates, np.eye(len(groups)))
    return [
        matrix.reshape(len(groups) * weight.shape[-1], -1),
        bias.reshape(len(groups), 3, -1).transpose(1, 0, 2).ravel(),
    ]


def lay_out_gru(tensors: Tensors, name: str) -> list[RealArray]:
    return lay_out_gru_half(tensors, name, "ih") + lay_out_gru_half(tensors, name, "hh")
