"""The project's own chain: the network, a long-memory Kronecker filter, and the refiner."""

import numpy as np

from kpfcp_core.arrays import Spectrum
from kpfcp_core.methods.base import Frames, OnlineMethod
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.networks.refiner.inputs import RefinerInputs
from kpfcp_core.networks.refiner.mixer import combine
from kpfcp_core.networks.refiner.tail import TailCanceller
from kpfcp_core.settings import FilterSettings

_PIECE = 32  # frames whose features fit the cache


class Method(OnlineMethod):
    def __init__(self, settings: FilterSettings, networks: Networks) -> None:
        self._network = networks.refiner()
        self._inputs = RefinerInputs()
        self._tail = TailCanceller() if networks.weights.refiner_filtered else None

    def process(self, frames: Frames) -> Spectrum:
        filtered = frames.mixture
        if self._tail:
            filtered = self._tail.process(frames.mixture, frames.direct, frames.level)
        out = np.empty_like(frames.mixture)
        for start in range(0, len(out), _PIECE):
            at = slice(start, start + _PIECE)
            spectra = (frames.mixture[at], frames.direct[at], filtered[at])
            features, candidates = self._inputs.describe(*spectra, frames.level[at])
            controls = np.moveaxis(self._network(features), -1, 0).copy()
            out[at].real, out[at].imag = combine(np, controls, candidates)
        return out
