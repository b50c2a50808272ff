"""The method `fcp-offline` solves the paper's least-squares problem once for a whole recording."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kpfcp_core.array_types import Spectrum
from kpfcp_core.dsp.power import MIN_POWER, power
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.methods.analysis import Frames
from kpfcp_core.methods.enhancer import MethodConfig, Signal
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec
from kpfcp_core.settings import FilterSettings

_DIAGONAL_LOADING = 1e-6


class OfflineFcp(StftEnhancer):
    def __init__(self, config: MethodConfig, signal: Signal) -> None:
        super().__init__(config, signal)
        self._buffer: list[Frames] = []

    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        self._buffer.append(channels[0])
        return self.no_frames

    def finish(self) -> Spectrum:
        buffer, self._buffer = self._buffer, []
        mixture = np.concatenate([frames.mixture for frames in buffer])
        direct = np.concatenate([frames.direct for frames in buffer])
        return (_solve(mixture, direct, self.config.settings) if mixture.any() else mixture)[
            :, None
        ]


def _solve(mixture: Spectrum, direct: Spectrum, settings: FilterSettings) -> Spectrum:
    # The floor follows the whole recording's peak, as in Wang, Wichern and Le Roux (2021).
    # The online filters' running peak would let the noise before the first word decide the fit.
    taps, powers = settings.taps, power(mixture)
    weight = np.maximum(powers + settings.weight_floor * powers.max(), MIN_POWER)
    out = np.empty_like(mixture)
    for f in range(BINS):
        s = sliding_window_view(np.pad(direct[:, f].astype(complex), (taps - 1, 0)), taps).copy()
        weighted = s.conj().T / weight[:, f]
        covariance = weighted @ s
        covariance += np.eye(taps) * (_DIAGONAL_LOADING * covariance.trace().real / taps + 1e-30)
        g = np.linalg.solve(covariance, weighted @ mixture[:, f])
        out[:, f] = direct[:, f] + mixture[:, f] - s @ g
    return out


SPEC = StftSpec(OfflineFcp, live=False, needs_gtcrn=lambda config: True, takes_estimator=True)
