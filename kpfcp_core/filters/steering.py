"""Lines an array's microphones up with one of them, knowing nothing of where they are."""

from __future__ import annotations

import itertools

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.stft import BINS, FRAME
from kpfcp_core.filters.weight import SILENCE, power

_PERIOD = 8  # frames between estimates
_MEMORY = 0.96  # for each estimate: 1.6 s
_FINE = 8  # delays are found to this fraction of a sample
_LAGS = np.arange(-48 * _FINE, 48 * _FINE + 1)  # microphones up to a metre apart
_TURN = 2 * np.pi * np.arange(BINS) / FRAME
_CLEAR_PEAK = (4.0, 6.0)
"""Over the correlation's RMS. Unrelated signals stay below the first; the second is certain."""


class Steering:
    """Finds delays by GCC-PHAT, on the bins where the direct path is thought to dominate."""

    def __init__(self, channels: int, reference: int) -> None:
        self._reference, self._position = reference, 0
        self._cross = np.zeros((channels, BINS), np.complex64)
        self._energy = np.zeros((channels, BINS), np.float32)
        self._estimate()

    def process(self, array: Spectrum, direct: Spectrum) -> tuple[Spectrum, Real, Real]:
        """The microphones with the reference's delay and level, their gains, and their trust.

        Args:
            array: (frames, channels, bins).
            direct: (frames, bins), an estimate of the reference's direct path.

        Returns:
            The first is shaped like `array`, and the others (frames, channels, 1). The trust is
            from 0, for a dead or an unrelated microphone, to 1.
        """
        energy, own = power(array), self._reference
        presence = np.square(np.minimum(power(direct) / (energy[:, own] + SILENCE), 1))
        phases = array / np.sqrt(energy + SILENCE)
        cross = phases * (phases[:, own].conj() * presence)[:, None]
        aligned, (gain, trust) = (
            np.empty_like(array),
            np.empty((2, *array.shape[:2], 1), np.float32),
        )
        cuts = range(_PERIOD - self._position % _PERIOD, len(array), _PERIOD)
        for start, end in itertools.pairwise([0, *cuts, len(array)]):
            aligned[start:end] = array[start:end] * self._alignment
            gain[start:end], trust[start:end] = self._gain, self._trust
            for t in range(start, end):  # one by one, so that rounding ignores the chunks
                self._cross += cross[t]
                self._energy += energy[t] * presence[t]
            self._position += end - start
            if self._position % _PERIOD == 0:
                self._estimate()
        return aligned, gain, trust

    def _estimate(self) -> None:
        correlation = np.fft.irfft(self._cross, _FINE * FRAME)
        near, own = correlation[:, _LAGS], self._reference
        clearness = near.max(1) / (correlation.std(1) + SILENCE)
        self._trust = np.interp(clearness, _CLEAR_PEAK, [0, 1]).astype(np.float32)[:, None]
        gain = np.sqrt((self._energy[own] + SILENCE) / (self._energy.astype(float) + SILENCE))
        self._gain = np.median(gain, axis=1, keepdims=True).clip(1e-2, 1e2)
        delays = _LAGS[near.argmax(1), None] / _FINE
        self._alignment = (self._gain * np.exp(1j * _TURN * delays)).astype(np.complex64)
        self._alignment[own] = self._trust[own] = 1
        self._cross *= _MEMORY
        self._energy *= _MEMORY
