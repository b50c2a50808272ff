"""Silero VAD, run in NumPy on the weights that its makers' package `silero-vad` ships.

The package's own code needs torch, and its ONNX model is slower than this.
"""

import functools
import importlib.util
from pathlib import Path

import numpy as np
import safetensors.numpy
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from kpfcp_core.array_types import RealArray, Samples, Tensors

FRAME = 512
"""The network gives one probability for this many samples at 16 kHz."""
_CONTEXT, _FFT, _HOP = 64, 256, 128
_STRIDES = {"conv1": 1, "conv2": 2, "conv3": 2, "conv4": 1}


def read_installed_weights() -> bytes | None:
    """Return the package's file of weights without importing it, or None if there is none."""
    spec = importlib.util.find_spec("silero_vad")
    if not spec or not spec.origin:
        return None
    path = Path(spec.origin).with_name("data") / "silero_vad_16k.safetensors"
    return path.read_bytes() if path.exists() else None


def detect(weights: bytes, clips: Samples) -> RealArray:
    """Map (clips, samples) to the probability of speech in each frame, as (clips, frames)."""
    tensors = _parse(weights)
    inputs = np.stack([_encode(tensors, clip) for clip in clips], 1)
    recurrent = tensors["lstm_cell.weight_hh"].T.copy()
    hidden = cell = np.zeros((len(clips), len(recurrent)), np.float32)
    states = []
    for frame in inputs:
        gates = (frame + hidden @ recurrent).reshape(len(clips), 4, -1)
        admit, keep, _, emit = (np.tanh(gates / 2) / 2 + 0.5).swapaxes(0, 1)  # a quick sigmoid
        cell = keep * cell + admit * np.tanh(gates[:, 2])
        states.append(hidden := emit * np.tanh(cell))
    features = np.stack(states, 1).clip(min=0)
    return expit(features @ tensors["final_conv.weight"].ravel() + tensors["final_conv.bias"])


def _encode(tensors: Tensors, clip: Samples) -> RealArray:
    """Return each frame's input to the LSTM's gates. No frame depends on another's result."""
    frames = sliding_window_view(np.pad(clip, (_CONTEXT, 0)), _CONTEXT + FRAME)[::FRAME]
    padded = np.pad(frames, ((0, 0), (0, _CONTEXT)), "reflect")
    taper = tensors["stft_conv.weight"][0, 0]  # that layer is a windowed Fourier transform
    x = [
        np.abs(scipy.fft.rfft(padded[:, start : start + _FFT] * taper))
        for start in range(0, padded.shape[1] - _FFT + 1, _HOP)
    ]
    for name, stride in _STRIDES.items():
        taps, bias = tensors[f"{name}.weight"], tensors[f"{name}.bias"]
        sums = (
            sum((x[at + k] @ taps[k + 1] for k in (-1, 0, 1) if 0 <= at + k < len(x)), bias)
            for at in range(0, len(x), stride)
        )
        x = [np.maximum(total, 0) for total in sums]
    bias = tensors["lstm_cell.bias_ih"] + tensors["lstm_cell.bias_hh"]
    return x[0] @ tensors["lstm_cell.weight_ih"].T + bias


@functools.lru_cache(maxsize=2)
def _parse(weights: bytes) -> Tensors:
    """Read the tensors, and turn each convolution's into (taps, inputs, outputs)."""
    tensors = safetensors.numpy.load(weights)
    return tensors | {f"{x}.weight": tensors[f"{x}.weight"].T.copy() for x in _STRIDES}
