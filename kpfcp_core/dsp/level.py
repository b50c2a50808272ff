"""A causal measure of loudness. Networks see their input divided by it, so level is irrelevant."""

from __future__ import annotations

import numpy as np

from kpfcp_core.arrays import Real, Spectrum

_RELEASE = 10 ** (-2 / 10 / 125)  # the power falls by 2 dB a second
_SILENCE = 1e-20


class LevelTracker:
    """The peak of the frames' mean power, released slowly."""

    def __init__(self, power: float = 0.0) -> None:
        self._power = power

    def process(self, spectrum: Spectrum) -> Real:
        """complex64 (frames, bins) -> float32 (frames,), an RMS magnitude that is never zero."""
        parts = spectrum.view(np.float32).astype(np.float64)
        peak, levels = self._power, []
        for energy in (parts * parts).sum(axis=1).tolist():
            peak = max(energy / spectrum.shape[1], peak * _RELEASE, _SILENCE)
            levels.append(peak**0.5)
        self._power = peak
        return np.array(levels, np.float32)


def level_both_ways(spectrum: Spectrum) -> Real:
    """The level of a whole stretch, which rises towards a peak as slowly as it falls from one."""
    backward = LevelTracker().process(np.ascontiguousarray(spectrum[::-1]))[::-1]
    return np.maximum(LevelTracker().process(spectrum), backward)
