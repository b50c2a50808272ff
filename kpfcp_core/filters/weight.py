"""Computes lambda, the weight by which the paper's filters divide each frame's squared error."""

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.power import MIN_POWER, power


class PaperWeight:
    """Computes |Y|^2 + floor * (the largest |Y|^2 so far, in this bin or a lower one)."""

    def __init__(self, num_bins: int, floor: float) -> None:
        self._floor = floor
        self._peak = np.zeros(num_bins, np.float32)

    def process(self, mixture: Spectrum) -> RealArray:
        current = power(mixture)
        peak = np.maximum.accumulate(current, axis=1)
        for row in peak:
            self._peak = np.maximum(row, self._peak, out=row)
        return np.maximum(current + self._floor * peak, MIN_POWER)
