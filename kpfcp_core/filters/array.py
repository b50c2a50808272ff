"""One microphone of an array, with what the others can cancel of its room and its noise."""

from __future__ import annotations

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.power import SILENCE, power
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.kernel import Rls
from kpfcp_core.filters.steering import Steering
from kpfcp_core.settings import FilterSettings

_SPACING = 2
"""Frames between taps. Neighbours overlap so much that they add more to learn than they tell."""
_FORGETTING = 0.9995
_INITIAL_INVERSE = 0.01
_FIRST_SIZES, _LATER_SIZE = (5, 1), 0.1
"""The power that each delay's taps are expected to have, in units of that."""
_MIXTURE_SHARE, _FLOOR = 0.01, 1e-3
_MOST_PLAIN_CHANNELS = 8
"""The plain filter cancels more, but its cost grows with the square of the microphones."""
_PIECE = 32  # frames whose taps fit the cache
_MOST_GAIN = 1.5


def span_frames(channels: int) -> int:
    """How many frames the prediction's taps span."""
    return 1 + _SPACING * (15 if channels <= 4 else 11)


class ArrayFilter:
    """Averages the lined-up microphones, and subtracts what their differences predict of that.

    The differences, now and in earlier frames, hold reflections and noise but no direct path. So
    unlike a prediction from the microphones themselves, this one cannot cancel a steady voice.

    Args:
        gentle: for the refiner, which does best on a filter that hardly varies with the speech.
    """

    def __init__(
        self, channels: int, reference: int, kronecker: bool | None = None, *, gentle: bool = False
    ) -> None:
        self._gentle = gentle
        kronecker = channels > _MOST_PLAIN_CHANNELS if kronecker is None else kronecker
        self._lags = np.arange(0, span_frames(channels), _SPACING)
        sizes = np.full(len(self._lags), _LATER_SIZE, np.float32)
        sizes[: len(_FIRST_SIZES)] = _FIRST_SIZES
        self._scales = np.sqrt(sizes)[:, None, None]
        factors = (channels - 1, len(self._lags), min(2, channels - 1))
        settings = FilterSettings(*factors, _FORGETTING, initial_inverse=_INITIAL_INVERSE)
        self._rls = Rls(
            BINS,
            settings,
            kronecker=kronecker,
            predictive=True,
            cautious=gentle,
            hindsight=not gentle,
            sources=settings.taps,
        )
        self._steering = Steering(channels, reference)
        self._earlier = np.zeros((self._lags[-1], channels - 1, BINS), np.complex64)
        self._recent, self._lasting = _Ratio(0.7, 1), _Ratio(0.997, 4)

    def process(self, array: Spectrum, direct: Spectrum, level: Real) -> Spectrum:
        """(frames, channels, bins), and the reference's estimate and level -> (frames, bins)."""
        aligned, trust = self._steering.process(array, direct)
        mean = (trust * aligned).sum(1) / trust.sum(1)
        differences = _independent(trust * (aligned - mean[:, None]))
        common, speech = power(mean), power(direct)
        weight = speech + _MIXTURE_SHARE * common + _FLOOR * level[:, None] ** 2
        cancelled = self._cancel(mean, differences, weight)
        if self._gentle:
            return cancelled
        # Turn down where the microphones disagree more than they usually do in speech.
        agreement = self._recent.process(common, common + power(differences).sum(1) / trust.sum(1))
        gain = np.minimum(agreement / self._lasting.process(speech * agreement, speech), _MOST_GAIN)
        return gain * cancelled

    def pause(self) -> None:
        """Keep what was learnt, but predict nothing of the next frames from the last ones."""
        self._earlier[:] = 0

    def _cancel(self, mean: Spectrum, differences: Spectrum, weight: Real) -> Spectrum:
        joined, out = np.concatenate([self._earlier, differences]), np.empty_like(mean)
        self._earlier = joined[len(mean) :]
        places = np.arange(len(self._earlier), len(joined))[:, None] - self._lags
        for start in range(0, len(mean), _PIECE):
            at = slice(start, start + _PIECE)
            taps = joined.view(np.float32)[places[at]]
            taps *= self._scales
            out[at] = self._rls.process(mean[at], taps.view(np.complex64), weight[at])
        return out


class _Ratio:
    """Of two powers, each summed over the bins within `reach` and over a fading past."""

    def __init__(self, memory: float, reach: int) -> None:
        self._memory, self._reach, self._sums = memory, reach, np.zeros((2, BINS), np.float32)

    def process(self, above: Real, below: Real) -> Real:
        wide = np.zeros((len(above), 2, BINS + 2 * self._reach), np.float32)
        inner = wide[..., self._reach : -self._reach]
        inner[:, 0], inner[:, 1] = above, below
        sums = np.full(inner.shape, SILENCE, np.float32)
        for shift in range(2 * self._reach + 1):
            sums += wide[..., shift : shift + BINS]
        for frame in sums:
            frame += self._memory * self._sums
            self._sums = frame
        return sums[:, 0] / sums[:, 1]


def _independent(differences: Spectrum) -> Spectrum:
    """They add up to zero, so an orthonormal basis (Helmert's) holds them in one channel fewer."""
    counts = np.arange(1, differences.shape[1], dtype=np.float32)[:, None]
    sums = differences[:, :-1].cumsum(1)
    return (sums - counts * differences[:, 1:]) / np.sqrt(counts * (counts + 1))
