"""Online weighted prediction error, from `nara_wpe`."""

from collections.abc import Sequence

import numpy as np
from nara_wpe.wpe import OnlineWPE

from kpfcp_core.arrays import Spectrum
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.methods.base import AloneInArray, ArrayMethod, Frames, mixtures_of
from kpfcp_core.methods.setup import Setup

TAPS, DELAY, FORGETTING = 10, 3, 0.9999


def online_wpe(channels: int = 1) -> OnlineWPE:
    return OnlineWPE(TAPS, DELAY, FORGETTING, channel=channels, frequency_bins=BINS)


class Array(ArrayMethod):
    def __init__(self, setup: Setup, channels: int, outputs: Sequence[int]) -> None:
        super().__init__(setup, channels, outputs)
        self._wpe = online_wpe(channels)

    def process(self, channels: Sequence[Frames]) -> Spectrum:
        array = mixtures_of(channels)
        out = np.zeros_like(array)
        for t in np.flatnonzero(array.any(axis=(1, 2))):  # it divides by zero on silence
            out[t] = self._wpe.step_frame(array[t].T).T
        return out[:, self.outputs]


class Method(AloneInArray):
    array = Array
