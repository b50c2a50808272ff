"""The network alone."""

from kpfcp_core.arrays import Spectrum
from kpfcp_core.methods.base import Frames, OnlineMethod


class Method(OnlineMethod):
    def process(self, frames: Frames) -> Spectrum:
        return frames.direct
