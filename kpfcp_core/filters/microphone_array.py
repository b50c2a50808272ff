"""Cancels reverberation and noise at one microphone of an array, with the help of the others."""

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.power import MIN_POWER, power
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.rls import Rls
from kpfcp_core.filters.steering import Steering
from kpfcp_core.settings import FilterSettings

_TAP_SPACING = 2  # Adjacent frames overlap so much that a tap for each would only slow convergence.
_FORGETTING = 0.9995
_INITIAL_INVERSE = 0.01
_FIRST_TAP_POWERS, _LATER_TAP_POWER = (5, 1), 0.1
"""The taps of each delay are expected to have this power, in units of the initial inverse."""
_MIXTURE_SHARE, _WEIGHT_FLOOR = 0.01, 1e-3
_MAX_PLAIN_CHANNELS = 8
"""The plain filter cancels more, but its cost grows with the square of the microphones."""
_CHUNK_FRAMES = 32  # The taps of this many frames fit the CPU's cache.
_MAX_GAIN = 1.5


def count_span_frames(channels: int) -> int:
    """Return how many frames the prediction's taps span."""
    return 1 + _TAP_SPACING * (15 if channels <= 4 else 11)


class ArrayFilter:
    """Averages the time-aligned microphones, and subtracts what their differences predict of that.

    The differences, now and in earlier frames, hold reflections and noise but no direct path. So
    unlike a prediction from the microphones themselves, this one cannot cancel a steady voice.

    Args:
        gentle: adapt cautiously and apply no gain, which the retired refiner does best behind.
    """

    def __init__(
        self, channels: int, reference: int, kronecker: bool | None = None, *, gentle: bool = False
    ) -> None:
        self._gentle = gentle
        kronecker = channels > _MAX_PLAIN_CHANNELS if kronecker is None else kronecker
        self._lags = np.arange(0, count_span_frames(channels), _TAP_SPACING)
        powers = np.full(len(self._lags), _LATER_TAP_POWER, np.float32)
        powers[: len(_FIRST_TAP_POWERS)] = _FIRST_TAP_POWERS
        self._scales = np.sqrt(powers)[:, None, None]
        factors = (channels - 1, len(self._lags), min(2, channels - 1))
        settings = FilterSettings(*factors, _FORGETTING, initial_inverse=_INITIAL_INVERSE)
        flags = {"predictive": True, "cautious": gentle, "a_posteriori": not gentle}
        self._rls = Rls(BINS, settings, kronecker=kronecker, sources=settings.taps, **flags)
        self._steering = Steering(channels, reference)
        self._history = np.zeros((self._lags[-1], channels - 1, BINS), np.complex64)
        self._short_term, self._long_term = _SmoothedRatio(0.7, 1), _SmoothedRatio(0.997, 4)

    def process(self, array: Spectrum, direct: Spectrum, level: RealArray) -> Spectrum:
        """Filter `array` (frames, channels, bins), given the reference's direct path and level."""
        aligned, reliability = self._steering.process(array, direct)
        mean = (reliability * aligned).sum(1) / reliability.sum(1)
        differences = _orthonormalise(reliability * (aligned - mean[:, None]))
        mean_power, direct_power = power(mean), power(direct)
        weight = direct_power + _MIXTURE_SHARE * mean_power + _WEIGHT_FLOOR * level[:, None] ** 2
        cancelled = self._cancel(mean, differences, weight)
        if self._gentle:
            return cancelled
        # Attenuate where the microphones disagree more than they usually do in speech.
        total_power = mean_power + power(differences).sum(1) / reliability.sum(1)
        agreement = self._short_term.process(mean_power, total_power)
        usual = self._long_term.process(direct_power * agreement, direct_power)
        return np.minimum(agreement / usual, _MAX_GAIN) * cancelled

    def pause(self) -> None:
        """Keep what was learnt, but predict nothing of the next frames from the last ones."""
        self._history[:] = 0

    def _cancel(self, mean: Spectrum, differences: Spectrum, weight: RealArray) -> Spectrum:
        joined, out = np.concatenate([self._history, differences]), np.empty_like(mean)
        self._history = joined[len(mean) :]
        tap_frames = np.arange(len(self._history), len(joined))[:, None] - self._lags
        for start in range(0, len(mean), _CHUNK_FRAMES):
            at = slice(start, start + _CHUNK_FRAMES)
            taps = joined.view(np.float32)[tap_frames[at]]
            taps *= self._scales
            out[at] = self._rls.process(mean[at], taps.view(np.complex64), weight[at])
        return out


class _SmoothedRatio:
    """Divides two powers, each summed over the bins within `reach` and over a decaying past."""

    def __init__(self, decay: float, reach: int) -> None:
        self._decay, self._reach, self._sums = decay, reach, np.zeros((2, BINS), np.float32)

    def process(self, numerator: RealArray, denominator: RealArray) -> RealArray:
        padded = np.zeros((len(numerator), 2, BINS + 2 * self._reach), np.float32)
        inner = padded[..., self._reach : -self._reach]
        inner[:, 0], inner[:, 1] = numerator, denominator
        sums = np.full(inner.shape, MIN_POWER, np.float32)
        for shift in range(2 * self._reach + 1):
            sums += padded[..., shift : shift + BINS]
        for frame in sums:
            frame += self._decay * self._sums
            self._sums = frame
        return sums[:, 0] / sums[:, 1]


def _orthonormalise(differences: Spectrum) -> Spectrum:
    """Express differences that sum to zero in one channel fewer, by Helmert's orthonormal basis."""
    counts = np.arange(1, differences.shape[1], dtype=np.float32)[:, None]
    sums = differences[:, :-1].cumsum(1)
    return (sums - counts * differences[:, 1:]) / np.sqrt(counts * (counts + 1))
