"""The method `kawpe` is adaptive weighted prediction error with a Kronecker-factored filter."""

from collections.abc import Sequence

import numpy as np

from kpfcp_core.array_types import Spectrum
from kpfcp_core.dsp.power import power
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.prediction import DelayedPrediction
from kpfcp_core.methods.analysis import Frames
from kpfcp_core.methods.enhancer import MethodConfig, Signal
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec, stack_mixtures
from kpfcp_core.settings import FilterSettings

_DELAY, _FORGETTING, _INITIAL_INVERSE = 3, 0.9995, 0.003
_FLOOR = 1e-3


class KroneckerWpe(StftEnhancer):
    """The filter's factors are microphones and 20 delays or, for one microphone, 10 and 4."""

    def __init__(self, config: MethodConfig, signal: Signal) -> None:
        super().__init__(config, signal)
        channels = signal.channels
        factors = (channels, 20) if channels > 1 else (10, 4)
        settings = FilterSettings(*factors, 2, _FORGETTING, initial_inverse=_INITIAL_INVERSE)
        self._filters = {
            k: DelayedPrediction(BINS, channels, _DELAY, settings, kronecker=True, cautious=True)
            for k in self.outputs
        }

    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        array, level = stack_mixtures(channels), np.max([frames.level for frames in channels], 0)
        weight = power(array).mean(1) + _FLOOR * np.square(level)[:, None]
        results = [x.process(array[:, k], array, weight) for k, x in self._filters.items()]
        return np.stack(results, 1)


SPEC = StftSpec(KroneckerWpe, array=True)
