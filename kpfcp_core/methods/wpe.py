"""Offline weighted prediction error, from `nara_wpe`."""

from collections.abc import Sequence

import numpy as np
from nara_wpe.wpe import wpe_v8

from kpfcp_core.arrays import Spectrum
from kpfcp_core.methods.base import AloneInArray, ArrayMethod, Frames, mixtures_of
from kpfcp_core.methods.setup import Setup

TAPS, DELAY, ITERATIONS = 37, 3, 3
"""For one channel."""


def taps_for(channels: int) -> int:
    return TAPS if channels == 1 else 20 if channels <= 4 else 10


class Array(ArrayMethod):
    def __init__(self, setup: Setup, channels: int, outputs: Sequence[int]) -> None:
        super().__init__(setup, channels, outputs)
        self._held: list[Spectrum] = []

    def process(self, channels: Sequence[Frames]) -> Spectrum:
        self._held.append(mixtures_of(channels))
        return super().flush()

    def flush(self) -> Spectrum:
        array, self._held = np.concatenate(self._held), []
        live = np.flatnonzero(array.any(axis=(0, 2)))
        taps = taps_for(len(live))
        if len(array) > 2 * (taps * len(live) + DELAY):  # fewer would be fitted, speech and all
            for f in np.flatnonzero(array.any(axis=(0, 1))):
                observed = array[:, live, f].T.astype(complex, order="C")
                array[:, live, f] = wpe_v8(observed, taps, DELAY, ITERATIONS).T
        return array[:, self.outputs]


class Method(AloneInArray):
    array = Array
