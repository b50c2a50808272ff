"""A causal measure of loudness. Networks see their input divided by it, so level is irrelevant."""

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.power import MIN_POWER

_RELEASE = 10 ** (-2 / 10 / 125)  # the power falls by 2 dB a second


class LevelTracker:
    """Follows the peak of the frames' mean power, with a slow release."""

    def __init__(self, power: float = 0.0) -> None:
        self._power = power

    def process(self, spectrum: Spectrum) -> RealArray:
        """Return each complex64 frame's level: a float32 RMS magnitude that is never zero."""
        parts = spectrum.view(np.float32).astype(np.float64)
        peak, levels = self._power, []
        for energy in (parts * parts).sum(axis=1).tolist():
            peak = max(energy / spectrum.shape[1], peak * _RELEASE, MIN_POWER)
            levels.append(peak**0.5)
        self._power = peak
        return np.array(levels, np.float32)


def track_level_both_ways(spectrum: Spectrum) -> RealArray:
    """Track the level in both directions, so that it rises to a peak as slowly as it falls."""
    backward = LevelTracker().process(np.ascontiguousarray(spectrum[::-1]))[::-1]
    return np.maximum(LevelTracker().process(spectrum), backward)
