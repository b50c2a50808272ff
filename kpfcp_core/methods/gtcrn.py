"""The method `gtcrn` returns the network's estimate, with no filter after it."""

from collections.abc import Sequence

from kpfcp_core.array_types import Spectrum
from kpfcp_core.methods.analysis import Frames
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec


class GtcrnAlone(StftEnhancer):
    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        return channels[0].direct[:, None]


SPEC = StftSpec(GtcrnAlone, needs_gtcrn=lambda config: True)
