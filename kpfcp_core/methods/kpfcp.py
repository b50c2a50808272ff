"""The paper's method: the network, then KP-FCP."""

from dataclasses import asdict

from kpfcp_core.arrays import Spectrum
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.kernel import KroneckerFCP
from kpfcp_core.methods.base import Frames, OnlineMethod
from kpfcp_core.methods.setup import Setup


class Method(OnlineMethod):
    def __init__(self, setup: Setup) -> None:
        self._filter = KroneckerFCP(BINS, **asdict(setup.settings))

    def process(self, frames: Frames) -> Spectrum:
        return self._filter.process(frames.mixture, frames.direct)
