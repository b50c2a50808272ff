"""Runs the network of DNSMOS P.835 with a kernel that skips its zeros, as ONNX Runtime cannot.

Seven convolutions over a log spectrogram take nearly all of its time, and nine in ten of their
inputs are zero. The result is that of the ONNX file, apart from rounding.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.metrics.onnx_tensors import read_tensors
from kpfcp_core.native import aligned_empty, choose_instruction_set, kernels

MODEL_SHA256 = "269fbebdb513aa23cddfbb593542ecc540284a91849ac50516870e1ac78f6edd"
"""This module repeats the graph of the file with this hash."""

_FRAME, _HOP, _POWER_FLOOR = 320, 160, 1e-12
_UNPOOLED_LAYERS = 4
_STRIP_FRAMES = 150
"""The layers before the first pooling run on so many frames at a time, which fit in the cache."""


class DnsmosNetwork:
    """Gives the uncalibrated speech, background and overall scores of one window of audio."""

    def __init__(self, model: bytes) -> None:
        tensors = read_tensors(model)
        parts = [tensors[f"time2freq/stft-{part}/kernel:0"][..., 0] for part in ("real", "imag")]
        self._transforms = [np.ascontiguousarray(part.T) for part in parts]
        self._convolutions = [
            (_align(tensors[f"{name}/kernel:0"].transpose(2, 3, 1, 0)), tensors[f"{name}/bias:0"])
            for name in ("conv2d", *(f"conv2d_{number}" for number in range(1, 7)))
        ]
        pattern = "mos_estimator_logpow/{}/{}/ReadVariableOp/resource:0"
        self._dense = [
            (tensors[pattern.format(name, "MatMul")], tensors[pattern.format(name, "BiasAdd")])
            for name in ("dense", "dense_1", "dense_3")
        ]

    def __call__(self, window: Samples) -> RealArray:
        frames = np.ascontiguousarray(sliding_window_view(window, _FRAME)[::_HOP], np.float32)
        real, imaginary = (frames @ transform for transform in self._transforms)
        spectrogram = np.log10(np.maximum(real**2 + imaginary**2, _POWER_FLOOR))[..., None]
        starts = range(0, len(spectrogram), _STRIP_FRAMES)
        x = np.concatenate([self._run_strip(spectrogram, start) for start in starts])
        *pooled, last = self._convolutions[_UNPOOLED_LAYERS:]
        for layer in pooled:
            x = _pool(convolve(x, *layer))
        x = convolve(x, *last).max(axis=(0, 1))
        *hidden, (weights, bias) = self._dense
        for hidden_weights, hidden_bias in hidden:
            x = np.maximum(x @ hidden_weights + hidden_bias, 0)
        return x @ weights + bias

    def _run_strip(self, spectrogram: RealArray, start: int) -> RealArray:
        """Run the first layers and their pooling. Each layer needs one more frame at each end."""
        before = min(start, _UNPOOLED_LAYERS)
        x = spectrogram[start - before : start + _STRIP_FRAMES + _UNPOOLED_LAYERS]
        for layer in self._convolutions[:_UNPOOLED_LAYERS]:
            x = convolve(x, *layer)
        return _pool(x[before : before + _STRIP_FRAMES])


def convolve(x: RealArray, weights: RealArray, bias: RealArray) -> RealArray:
    """Convolve (rows, columns, inputs) with (3, 3, inputs, outputs), padded, and apply a ReLU."""
    rows, columns, inputs = x.shape
    y = aligned_empty(rows, columns, len(bias))
    scratch = np.empty((3, columns * (2 * inputs + 1) + 3), np.float32)
    kernels.run_sparse_conv(
        choose_instruction_set(), x.shape, len(bias), x, weights, bias, scratch, y
    )
    return y


def _pool(x: RealArray) -> RealArray:
    """Take the maximum of each 2 by 2 block. An odd row or column at the end is dropped."""
    rows = np.maximum(x[:-1:2], x[1::2])
    return np.maximum(rows[:, :-1:2], rows[:, 1::2])


def _align(array: RealArray) -> RealArray:
    aligned = aligned_empty(*array.shape)
    aligned[...] = array
    return aligned
