"""The paper's weight, lambda."""

from __future__ import annotations

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.power import SILENCE, power


class PaperWeight:
    """|Y|^2 + floor * the largest |Y|^2 so far, in this bin or a lower one."""

    def __init__(self, num_bins: int, floor: float) -> None:
        self._floor = floor
        self._peak = np.zeros(num_bins, np.float32)

    def process(self, mixture: Spectrum) -> Real:
        now = power(mixture)
        peak = np.maximum.accumulate(now, axis=1)
        for row in peak:
            self._peak = np.maximum(row, self._peak, out=row)
        return np.maximum(now + self._floor * peak, SILENCE)
