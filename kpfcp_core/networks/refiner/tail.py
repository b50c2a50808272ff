"""The linear filter of `refined`: long-memory KP-FCP that cancels the room's tail."""

from __future__ import annotations

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.kernel import Rls
from kpfcp_core.filters.weight import power
from kpfcp_core.settings import FilterSettings

# A refiner is trained behind exactly these: changing one changes the format of the weights.
_SETTINGS = FilterSettings(k1=10, k2=4, order=2, forgetting=0.9995, initial_inverse=0.003)
_DELAY = 3  # nearer frames overlap this one, and would predict the speech itself
_MIXTURE_SHARE = 0.03
_FLOOR = 2e-4


class TailCanceller:
    """Subtracts from the mixture what earlier direct-path frames predict of it."""

    def __init__(self, bins: int = BINS) -> None:
        self._rls = Rls(bins, _SETTINGS, kronecker=True, predictive=True)
        self._earlier = np.zeros((_DELAY, bins), np.complex64)

    def process(self, mixture: Spectrum, direct: Spectrum, level: Real) -> Spectrum:
        joined = np.concatenate([self._earlier, direct])
        self._earlier = joined[-_DELAY:]
        weight = power(direct) + _MIXTURE_SHARE * power(mixture) + _FLOOR * level[:, None] ** 2
        return self._rls.process(mixture, joined[:-_DELAY], weight)
