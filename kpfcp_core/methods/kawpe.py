"""Adaptive weighted prediction error with a Kronecker-factored filter, and no network."""

from collections.abc import Sequence

import numpy as np

from kpfcp_core.arrays import Spectrum
from kpfcp_core.dsp.power import power
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.prediction import DelayedPrediction
from kpfcp_core.methods.base import AloneInArray, ArrayMethod, Frames, mixtures_of
from kpfcp_core.methods.setup import Setup
from kpfcp_core.settings import FilterSettings

_DELAY, _FORGETTING, _INITIAL_INVERSE = 3, 0.9995, 0.003
_FLOOR = 1e-3


class Array(ArrayMethod):
    """The factors are microphones and 20 delays or, for one microphone, 10 delays and 4."""

    def __init__(self, setup: Setup, channels: int, outputs: Sequence[int]) -> None:
        super().__init__(setup, channels, outputs)
        factors = (channels, 20) if channels > 1 else (10, 4)
        settings = FilterSettings(*factors, 2, _FORGETTING, initial_inverse=_INITIAL_INVERSE)
        self._filters = {
            k: DelayedPrediction(BINS, channels, _DELAY, settings, kronecker=True, cautious=True)
            for k in outputs
        }

    def process(self, channels: Sequence[Frames]) -> Spectrum:
        array, level = mixtures_of(channels), np.max([frames.level for frames in channels], 0)
        weight = power(array).mean(1) + _FLOOR * np.square(level)[:, None]
        return np.stack(
            [x.process(array[:, k], array, weight) for k, x in self._filters.items()], 1
        )


class Method(AloneInArray):
    array = Array
