"""Offline weighted prediction error, from `nara_wpe`."""

import numpy as np
from nara_wpe.wpe import wpe_v8

from kpfcp_core.arrays import Spectrum
from kpfcp_core.methods.base import OfflineMethod

TAPS, DELAY, ITERATIONS = 37, 3, 3


class Method(OfflineMethod):
    def solve(self, mixture: Spectrum, direct: Spectrum) -> Spectrum:
        if len(mixture) <= 2 * (TAPS + DELAY):  # so few frames would be fitted, speech and all
            return mixture
        out = mixture.copy()
        for f in np.flatnonzero(mixture.any(axis=0)):
            out[:, f] = wpe_v8(mixture[None, :, f].astype(complex), TAPS, DELAY, ITERATIONS)[0]
        return out
