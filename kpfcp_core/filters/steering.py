"""Lines an array's microphones up with one of them, knowing nothing of where they are."""

from __future__ import annotations

import itertools

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.power import SILENCE, power
from kpfcp_core.dsp.stft import BINS, FRAME

_PERIOD = 8  # frames between estimates
_MEMORY = 0.96  # for each estimate: 1.6 s
_FINE = 8  # delays are found to this fraction of a sample
_LAGS = np.arange(-48 * _FINE, 48 * _FINE + 1)  # microphones up to a metre apart
_TURN = 2 * np.pi * np.arange(BINS) / FRAME
_HEEDED = np.minimum(np.arange(BINS) / 16, 1)  # under 500 Hz there is much rumble, and little delay
_CLEAR_PEAK = (6.5, 8.5)
"""Over the correlation's median. Unrelated signals stay below the first; the second is certain."""
_BAND = 8  # bins
_COLOUR = (2.0, 3.0)
"""The spread of a microphone's gains over the bands. One that clips reaches the second."""
_PARDON = 0.998
"""How fast that spread is forgotten, for each estimate: a microphone clips only now and then."""


class Steering:
    """Finds delays by GCC-PHAT, on the bins where the direct path is thought to dominate."""

    def __init__(self, channels: int, reference: int) -> None:
        self._reference, self._position = reference, 0
        self._cross = np.zeros((channels, BINS), np.complex64)
        self._energy = np.zeros((channels, BINS), np.float32)
        self._spread = np.ones(channels)
        self._estimate()

    def process(self, array: Spectrum, direct: Spectrum) -> tuple[Spectrum, Real]:
        """The microphones with the reference's delay and level, and their trust.

        Args:
            array: (frames, channels, bins).
            direct: (frames, bins), an estimate of the reference's direct path.

        Returns:
            The first is shaped like `array`, and the second (frames, channels, 1). The trust is
            from 0, for a dead, clipped or unrelated microphone, to 1.
        """
        energy, own = power(array), self._reference
        presence = np.square(np.minimum(power(direct) / (energy[:, own] + SILENCE), 1))
        phases = array / np.sqrt(energy + SILENCE)
        cross = phases * (phases[:, own].conj() * presence)[:, None]
        aligned = np.empty_like(array)
        trust = np.empty((*array.shape[:2], 1), np.float32)
        cuts = range(_PERIOD - self._position % _PERIOD, len(array), _PERIOD)
        for start, end in itertools.pairwise([0, *cuts, len(array)]):
            aligned[start:end] = array[start:end] * self._alignment
            trust[start:end] = self._trust
            for t in range(start, end):  # one by one, so that rounding ignores the chunks
                self._cross += cross[t]
                self._energy += energy[t] * presence[t]
            self._position += end - start
            if self._position % _PERIOD == 0:
                self._estimate()
        return aligned, trust

    def _estimate(self) -> None:
        own = self._reference
        evidence = self._cross[own].real  # evened out, or a few bins would blur the peak
        even = self._cross * (_HEEDED / (evidence + evidence.mean() + SILENCE))
        near = np.fft.irfft(even, _FINE * FRAME)[:, _LAGS]
        best = np.abs(near).argmax(1, keepdims=True)
        peak = np.take_along_axis(near, best, 1)  # negative if a microphone is wired backwards
        clearness = np.abs(peak[:, 0]) / (np.median(np.abs(near), 1) + SILENCE)
        bands = self._energy[:, 1:].reshape(len(near), -1, _BAND).sum(2, dtype=float) + SILENCE
        low, gain, high = np.quantile(np.sqrt(bands[own] / bands), [0.1, 0.5, 0.9], axis=1)
        trust = np.interp(clearness, _CLEAR_PEAK, [0, 1])
        spread = np.maximum(high / low, _PARDON * self._spread)
        self._spread = np.where(
            trust == 1, spread.clip(max=1.1 * _COLOUR[1]), _PARDON * self._spread
        )
        trust *= np.interp(spread, _COLOUR, [1, 0])
        self._trust, gain = trust[:, None], gain.clip(1e-2, 1e2)[:, None]
        advance = np.exp(1j * _TURN * _LAGS[best] / _FINE)
        self._alignment = (np.sign(peak) * gain * advance).astype(np.complex64)
        self._alignment[own] = self._trust[own] = 1
        self._cross *= _MEMORY
        self._energy *= _MEMORY
