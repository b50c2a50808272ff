"""The method `fcp` is the paper's baseline: GTCRN, then one long RLS filter."""

from collections.abc import Sequence

from kpfcp_core.array_types import Spectrum
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.rls import OnlineFCP
from kpfcp_core.methods.analysis import Frames
from kpfcp_core.methods.enhancer import MethodConfig, Signal
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec


class Fcp(StftEnhancer):
    def __init__(self, config: MethodConfig, signal: Signal) -> None:
        super().__init__(config, signal)
        settings = config.settings
        rest = (settings.forgetting, settings.weight_floor, settings.initial_inverse)
        self._filter = OnlineFCP(BINS, settings.taps, *rest)

    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        return self._filter.process(channels[0].mixture, channels[0].direct)[:, None]


SPEC = StftSpec(Fcp, needs_gtcrn=lambda config: True, takes_estimator=True)
