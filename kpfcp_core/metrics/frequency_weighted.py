"""Frequency-weighted segmental SNR, as the REVERB challenge defines it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kpfcp_core.arrays import Real, Samples
from kpfcp_core.dsp.mel import MEL_TRIANGLES
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.pair import over_channels
from kpfcp_core.settings import SAMPLE_RATE

_FRAME, _HOP, _FFT = 400, 160, 512
_WINDOW = np.hanning(_FRAME + 2)[1:-1]


def fwsnr(reference: Any, estimate: Any, sample_rate: int) -> float:
    """In dB, from -10 to 35. Frames whose reference is digital silence are left out."""
    return over_channels(_score, reference, estimate, sample_rate, SAMPLE_RATE)


def _score(reference: Samples, estimate: Samples) -> float:
    if len(reference) < _FRAME:
        raise InputError("shorter than one frame of 25 ms")
    wanted, got = _bands(reference), _bands(estimate)
    sounding = wanted.any(axis=1)
    if not sounding.any():
        raise InputError("the reference is silent")
    wanted, got = np.maximum(wanted[sounding], 1e-100), got[sounding]
    snr_db = 20 * np.log10(wanted / np.maximum(np.abs(wanted - got), 1e-100))
    return float(np.average(snr_db, axis=1, weights=wanted**0.2).clip(-10, 35).mean())


def _bands(signal: Samples) -> Real:
    frames = sliding_window_view(signal / np.linalg.norm(signal), _FRAME)[::_HOP]
    pieces = np.array_split(frames, 1 + len(frames) // 2000)
    return np.concatenate(
        [np.abs(np.fft.rfft(x * _WINDOW, _FFT)) @ MEL_TRIANGLES.T for x in pieces]
    )
