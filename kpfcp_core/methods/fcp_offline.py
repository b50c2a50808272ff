"""The network, then the paper's weighted least-squares problem, solved once a recording."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kpfcp_core.arrays import Spectrum
from kpfcp_core.dsp.power import SILENCE, power
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.methods.base import OfflineMethod

_LOADING = 1e-6


class Method(OfflineMethod):
    def solve(self, mixture: Spectrum, direct: Spectrum) -> Spectrum:
        taps = self.settings.taps
        # The floor follows the whole recording's peak, as in Wang, Wichern and Le Roux (2021).
        # The online filters' running peak would let the noise before the first word decide the fit.
        powers = power(mixture)
        weight = np.maximum(powers + self.settings.weight_floor * powers.max(), SILENCE)
        out = np.empty_like(mixture)
        for f in range(BINS):
            s = sliding_window_view(
                np.pad(direct[:, f].astype(complex), (taps - 1, 0)), taps
            ).copy()
            weighted = s.conj().T / weight[:, f]
            covariance = weighted @ s
            covariance += np.eye(taps) * (_LOADING * covariance.trace().real / taps + 1e-30)
            g = np.linalg.solve(covariance, weighted @ mixture[:, f])
            out[:, f] = direct[:, f] + mixture[:, f] - s @ g
        return out
