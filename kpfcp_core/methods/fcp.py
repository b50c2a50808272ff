"""The paper's baseline: the network, then one long RLS filter."""

from kpfcp_core.arrays import Spectrum
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.kernel import OnlineFCP
from kpfcp_core.methods.base import Frames, OnlineMethod
from kpfcp_core.methods.setup import Setup


class Method(OnlineMethod):
    def __init__(self, setup: Setup) -> None:
        settings = setup.settings
        rest = (settings.forgetting, settings.weight_floor, settings.initial_inverse)
        self._filter = OnlineFCP(BINS, settings.taps, *rest)

    def process(self, frames: Frames) -> Spectrum:
        return self._filter.process(frames.mixture, frames.direct)
