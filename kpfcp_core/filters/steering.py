"""Aligns an array's microphones with one of them, knowing nothing of where they are."""

import itertools

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.power import MIN_POWER, power
from kpfcp_core.dsp.stft import BINS, FRAME

_PERIOD = 8  # The delays and gains are estimated once in this many frames.
_DECAY = 0.96  # The statistics decay by this at each estimate, a time constant of 1.6 s.
_OVERSAMPLING = 8  # Delays are found to an eighth of a sample.
_LAGS = np.arange(-48 * _OVERSAMPLING, 48 * _OVERSAMPLING + 1)  # Microphones lie within a metre.
_OMEGA = 2 * np.pi * np.arange(BINS) / FRAME
_BIN_WEIGHTS = np.minimum(np.arange(BINS) / 16, 1)  # Under 500 Hz, rumble hides the delay.
_PEAK_RATIO = (6.5, 8.5)
"""Unrelated signals' peak correlation stays below 6.5 times its median; 8.5 times is certain."""
_BAND_BINS = 8
_GAIN_SPREAD = (2.0, 3.0)
"""A microphone whose gain varies this much over the bands loses its weight. Clipping reaches 3."""
_SPREAD_DECAY = 0.998  # The spread decays slowly, since a microphone clips only now and then.


class Steering:
    """Finds delays by GCC-PHAT, on the bins where the direct path is thought to dominate."""

    def __init__(self, channels: int, reference: int) -> None:
        self._reference, self._position = reference, 0
        self._cross = np.zeros((channels, BINS), np.complex64)
        self._energy = np.zeros((channels, BINS), np.float32)
        self._spread = np.ones(channels)
        self._estimate()

    def process(self, array: Spectrum, direct: Spectrum) -> tuple[Spectrum, RealArray]:
        """Give each microphone the reference's delay and level, and say how reliable it is.

        Args:
            array: (frames, channels, bins).
            direct: (frames, bins), an estimate of the reference's direct path.

        Returns:
            The aligned array, and its reliability (frames, channels, 1). That runs from 0, for a
            dead, clipped or unrelated microphone, to 1.
        """
        energy, ref = power(array), self._reference
        presence = np.square(np.minimum(power(direct) / (energy[:, ref] + MIN_POWER), 1))
        phases = array / np.sqrt(energy + MIN_POWER)
        cross = phases * (phases[:, ref].conj() * presence)[:, None]
        aligned = np.empty_like(array)
        reliability = np.empty((*array.shape[:2], 1), np.float32)
        cuts = range(_PERIOD - self._position % _PERIOD, len(array), _PERIOD)
        for start, end in itertools.pairwise([0, *cuts, len(array)]):
            aligned[start:end] = array[start:end] * self._alignment
            reliability[start:end] = self._reliability
            for t in range(start, end):  # Frame by frame, rounding is the same for any chunks.
                self._cross += cross[t]
                self._energy += energy[t] * presence[t]
            self._position += end - start
            if self._position % _PERIOD == 0:
                self._estimate()
        return aligned, reliability

    def _estimate(self) -> None:
        ref = self._reference
        evidence = self._cross[ref].real  # Without whitening, a few bins would blur the peak.
        whitened = self._cross * (_BIN_WEIGHTS / (evidence + evidence.mean() + MIN_POWER))
        correlation = np.fft.irfft(whitened, _OVERSAMPLING * FRAME)[:, _LAGS]
        best = np.abs(correlation).argmax(1, keepdims=True)
        peak = np.take_along_axis(correlation, best, 1)  # Reversed polarity makes it negative.
        peak_ratio = np.abs(peak[:, 0]) / (np.median(np.abs(correlation), 1) + MIN_POWER)
        bands = (
            self._energy[:, 1:].reshape(len(peak), -1, _BAND_BINS).sum(2, dtype=float) + MIN_POWER
        )
        low, gain, high = np.quantile(np.sqrt(bands[ref] / bands), [0.1, 0.5, 0.9], axis=1)
        reliability = np.interp(peak_ratio, _PEAK_RATIO, [0, 1])
        decayed = _SPREAD_DECAY * self._spread
        spread = np.maximum(high / low, decayed)
        self._spread = np.where(reliability == 1, spread.clip(max=1.1 * _GAIN_SPREAD[1]), decayed)
        reliability *= np.interp(spread, _GAIN_SPREAD, [1, 0])
        self._reliability, gain = reliability[:, None], gain.clip(1e-2, 1e2)[:, None]
        advance = np.exp(1j * _OMEGA * _LAGS[best] / _OVERSAMPLING)
        self._alignment = (np.sign(peak) * gain * advance).astype(np.complex64)
        self._alignment[ref] = self._reliability[ref] = 1
        self._cross *= _DECAY
        self._energy *= _DECAY
