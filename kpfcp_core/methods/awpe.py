"""The method `awpe` is online weighted prediction error, from `nara_wpe`."""

from collections.abc import Sequence

import numpy as np
from nara_wpe.wpe import OnlineWPE

from kpfcp_core.array_types import Spectrum
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.methods.analysis import Frames
from kpfcp_core.methods.enhancer import MethodConfig, Signal
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec, stack_mixtures

TAPS, DELAY, FORGETTING = 10, 3, 0.9999


def make_online_wpe(channels: int = 1) -> OnlineWPE:
    return OnlineWPE(TAPS, DELAY, FORGETTING, channel=channels, frequency_bins=BINS)


class AdaptiveWpe(StftEnhancer):
    def __init__(self, config: MethodConfig, signal: Signal) -> None:
        super().__init__(config, signal)
        self._wpe = make_online_wpe(signal.channels)

    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        array = stack_mixtures(channels)
        out = np.zeros_like(array)
        for t in np.flatnonzero(array.any(axis=(1, 2))):  # nara_wpe divides by zero on silence
            out[t] = self._wpe.step_frame(array[t].T).T
        return out[:, self.outputs]


SPEC = StftSpec(AdaptiveWpe, array=True)
