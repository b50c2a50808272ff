"""The method `observed` returns its input, as the baseline that others are compared with."""

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.methods.enhancer import Block, MethodSpec
from kpfcp_core.methods.stft_enhancer import StftEnhancer


class Unchanged(StftEnhancer):
    """Skips the STFT and its rounding, but states its latency, to stand in for other methods."""

    def process(self, block: Block) -> Samples:
        return block.audio

    def flush(self) -> Samples:
        return np.empty((0, 1), np.float32)


SPEC = MethodSpec(Unchanged, limits_attenuation=True)
