"""The effective bandwidth, which shows a telephone call or an upsampled file for what it is."""

from __future__ import annotations

import numpy as np
from scipy import fft
from scipy.signal import get_window

from kpfcp_core.arrays import Samples
from kpfcp_core.errors import InputError

_FRAME_S = 0.032
_RUMBLE_HZ = 150
_RANGE, _LEAST_RANGE = 1e-6, 1e-3
_DITHER = 10 * 2.0**-30 / 4  # 10 dB over the noise of dithered 16-bit samples


class Bandwidth:
    def __init__(self, rate: int) -> None:
        length = 2 * fft.next_fast_len(round(_FRAME_S * rate / 2), real=True)
        window = get_window("blackmanharris", length)
        self._window = (window / np.linalg.norm(window)).astype(np.float32)
        self._hz = fft.rfftfreq(length, 1 / rate)
        self._power, self._frames = np.zeros(len(self._hz)), 0

    def add(self, audio: Samples) -> None:
        """(samples, channels)."""
        length = len(self._window)
        frames = audio[: len(audio) // length * length].T.reshape(-1, length)
        self._power += np.square(np.abs(fft.rfft(frames * self._window))).sum(axis=0, dtype=float)
        self._frames += len(frames)

    def hz(self) -> float:
        """The highest frequency at which the mean spectrum is within 60 dB of its peak."""
        if not self._frames:
            raise InputError("it is shorter than a frame")
        power = self._power / self._frames
        peak = power[self._hz >= _RUMBLE_HZ].max()
        if not peak:
            raise InputError("it is silent")
        least = np.clip(_DITHER, _RANGE * peak, _LEAST_RANGE * peak)
        return float(self._hz[power >= least].max())
