"""The linear filter before BandNet: a Kronecker-factored prediction of the room's tail."""

from __future__ import annotations

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.power import power
from kpfcp_core.filters.prediction import DelayedPrediction
from kpfcp_core.settings import FilterSettings

# BandNet is trained behind exactly these: changing one changes the format of the weights.
_SETTINGS = FilterSettings(k1=10, k2=4, order=2, forgetting=0.9995, initial_inverse=0.001)
_BINS = 128  # up to 4 kHz: above, tails are short and noise is strong
_DELAY = 3  # nearer frames overlap this one, and would predict the speech itself
_FLOOR = 1e-3


class TailPredictor:
    """Predicts each frame of the mixture from its earlier ones."""

    def __init__(self) -> None:
        self.prediction = DelayedPrediction(_BINS, 1, _DELAY, _SETTINGS, kronecker=True)

    def process(self, mixture: Spectrum, level: Real) -> Spectrum:
        low = mixture[:, :_BINS]
        weight = power(low) + _FLOOR * np.square(level)[:, None]
        tail = np.zeros_like(mixture)
        tail[:, :_BINS] = low - self.prediction.process(low, low[:, None], weight)
        return tail


def converged_tail(mixture: Spectrum, level: Real, passes: int = 1) -> Spectrum:
    """The tail of a whole stretch, from a filter that has been over it `passes` times already."""
    predictor = TailPredictor()
    for _ in range(passes):
        predictor.process(mixture, level)
        predictor.prediction.pause()
    return predictor.process(mixture, level)
