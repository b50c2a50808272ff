"""Frequency-weighted segmental SNR, as the REVERB challenge defines it."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.dsp.mel import MEL_FILTER_BANK
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.reference import average_channels, make_reference_scorer
from kpfcp_core.metrics.scorer import Column
from kpfcp_core.settings import SAMPLE_RATE

_FRAME, _HOP, _FFT = 400, 160, 512
_WINDOW = np.hanning(_FRAME + 2)[1:-1]


def fwsnr(reference: Any, estimate: Any, sample_rate: int) -> float:
    """Return FWSNR, from -10 to 35 dB, over the frames whose reference is not digital silence."""
    return average_channels(_score_channel, reference, estimate, sample_rate, SAMPLE_RATE)


def _score_channel(reference: Samples, estimate: Samples) -> float:
    if len(reference) < _FRAME:
        raise InputError("shorter than one frame of 25 ms")
    clean, processed = _compute_mel_bands(reference), _compute_mel_bands(estimate)
    audible = clean.any(axis=1)
    if not audible.any():
        raise InputError("the reference is silent")
    clean, processed = np.maximum(clean[audible], 1e-100), processed[audible]
    snr_db = 20 * np.log10(clean / np.maximum(np.abs(clean - processed), 1e-100))
    return float(np.average(snr_db, axis=1, weights=clean**0.2).clip(-10, 35).mean())


def _compute_mel_bands(signal: Samples) -> RealArray:
    frames = sliding_window_view(signal / np.linalg.norm(signal), _FRAME)[::_HOP]
    pieces = np.array_split(frames, 1 + len(frames) // 2000)
    return np.concatenate(
        [np.abs(np.fft.rfft(x * _WINDOW, _FFT)) @ MEL_FILTER_BANK.T for x in pieces]
    )


FWSNR = make_reference_scorer(fwsnr, Column("fwsnr_db", "FWSNR", "dB", segmental=True))
