"""One microphone of an array, with what the others can cancel of its room and its noise."""

from __future__ import annotations

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.power import power
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.prediction import DelayedPrediction
from kpfcp_core.filters.steering import Steering
from kpfcp_core.settings import FilterSettings

DELAY = 3
_FORGETTING = 0.9995
_MIXTURE_SHARE, _FLOOR = 0.2, 1e-3
_KEPT_SHARE = 0.7
"""Of the estimate, hidden from the predictions, which would also cancel a steady voice."""
_MOST_PLAIN_CHANNELS = 8
"""The plain filter cancels more, but its cost grows with the square of the microphones."""


def tail_frames(channels: int) -> int:
    """How far the prediction looks back. More taps would take longer to learn than they gain."""
    return 20 if channels <= 4 else 12


class ArrayFilter:
    """Two predictions, each weighted by an estimate of the direct path.

    The first is from how the lined-up microphones differ now, which holds early reflections and
    noise but no direct path. The second is from their earlier frames, which hold the tail.
    """

    def __init__(self, channels: int, reference: int, kronecker: bool | None = None) -> None:
        kronecker = channels > _MOST_PLAIN_CHANNELS if kronecker is None else kronecker
        early = FilterSettings(channels, 1, 1, _FORGETTING, initial_inverse=0.1)
        late = FilterSettings(
            channels, tail_frames(channels), 2, _FORGETTING, initial_inverse=0.002
        )
        self._steering = Steering(channels, reference)
        self._early = DelayedPrediction(BINS, channels, 0, early, kronecker=False, cautious=True)
        self._late = DelayedPrediction(
            BINS, channels, DELAY, late, kronecker=kronecker, cautious=True
        )

    def process(self, array: Spectrum, direct: Spectrum, level: Real) -> Spectrum:
        """(frames, channels, bins), and the reference's estimate and level -> (frames, bins)."""
        aligned, gain, trust = self._steering.process(array, direct)
        mean = (trust * aligned).sum(1) / trust.sum(1)
        weight = power(direct) + _MIXTURE_SHARE * power(mean) + _FLOOR * level[:, None] ** 2
        kept = _KEPT_SHARE * direct
        rest = self._early.process(mean - kept, trust * (aligned - mean[:, None]), weight)
        return kept + self._late.process(rest, trust * array * gain, weight)

    def pause(self) -> None:
        """Keep what was learnt, but predict nothing of the next frames from the last ones."""
        self._early.pause()
        self._late.pause()
