"""Online weighted prediction error, from `nara_wpe`."""

import numpy as np
from nara_wpe.wpe import OnlineWPE

from kpfcp_core.arrays import Spectrum
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.methods.base import Frames, OnlineMethod
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.settings import FilterSettings

TAPS, DELAY, FORGETTING = 10, 3, 0.9999


def online_wpe() -> OnlineWPE:
    return OnlineWPE(TAPS, DELAY, FORGETTING, channel=1, frequency_bins=BINS)


class Method(OnlineMethod):
    def __init__(self, settings: FilterSettings, networks: Networks) -> None:
        self._wpe = online_wpe()

    def process(self, frames: Frames) -> Spectrum:
        out = np.zeros_like(frames.mixture)
        for t in np.flatnonzero(frames.mixture.any(axis=1)):  # it divides by zero on silence
            out[t] = self._wpe.step_frame(frames.mixture[t, :, None])[:, 0]
        return out
