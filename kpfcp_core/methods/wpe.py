"""The method `wpe` is offline weighted prediction error, from `nara_wpe`."""

from collections.abc import Sequence

import numpy as np
from nara_wpe.wpe import wpe_v8

from kpfcp_core.array_types import Spectrum
from kpfcp_core.methods.analysis import Frames
from kpfcp_core.methods.enhancer import MethodConfig, Signal
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec, stack_mixtures

TAPS, DELAY, ITERATIONS = 37, 3, 3
"""These taps are for one channel. An array has fewer for each."""


class Wpe(StftEnhancer):
    def __init__(self, config: MethodConfig, signal: Signal) -> None:
        super().__init__(config, signal)
        self._buffer: list[Spectrum] = []

    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        self._buffer.append(stack_mixtures(channels))
        return self.no_frames

    def finish(self) -> Spectrum:
        array, self._buffer = np.concatenate(self._buffer), []
        active = np.flatnonzero(array.any(axis=(0, 2)))
        taps = TAPS if len(active) == 1 else 20 if len(active) <= 4 else 10
        if len(array) > 2 * (taps * len(active) + DELAY):  # fewer frames would be overfitted
            for f in np.flatnonzero(array.any(axis=(0, 1))):
                observed = array[:, active, f].T.astype(complex, order="C")
                array[:, active, f] = wpe_v8(observed, taps, DELAY, ITERATIONS).T
        return array[:, self.outputs]


SPEC = StftSpec(Wpe, live=False, array=True)
