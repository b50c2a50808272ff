"""The method `gtcrn` returns the network's estimate, with no filter after it."""

from collections.abc import Sequence

from kpfcp_core.arrays import Spectrum
from kpfcp_core.methods.analysis import Frames
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec


class Method(StftEnhancer):
    """tests/jobs/test_survey.py still patches this, and so it stays apart from `GtcrnAlone`."""

    def process(self, frames: Frames) -> Spectrum:  # type: ignore[override]
        return frames.direct


class GtcrnAlone(StftEnhancer):
    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        return Method.process(self, channels[0])[:, None]  # type: ignore


SPEC = StftSpec(GtcrnAlone, needs_gtcrn=lambda config: True)
