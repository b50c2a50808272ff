"""With weights that have a refiner, the method `refined` runs that to reach the direct path."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kpfcp_core.array_types import Spectrum
from kpfcp_core.filters.microphone_array import ArrayFilter
from kpfcp_core.legacy.refiner.inputs import RefinerInputs
from kpfcp_core.legacy.refiner.mixer import combine
from kpfcp_core.legacy.refiner.network import start_refiner
from kpfcp_core.legacy.refiner.tail import TailCanceller
from kpfcp_core.methods import refined
from kpfcp_core.methods.analysis import Estimator, Frames
from kpfcp_core.methods.enhancer import MethodConfig
from kpfcp_core.methods.stft_enhancer import StftSpec


def substitute_refiner(config: MethodConfig) -> MethodConfig:
    """Put the refiner in BandNet's place in `refined`, unless a room is to be kept."""
    if config.spec is not refined.SPEC or config.keep_room_s:
        return config
    return replace(config, spec=StftSpec(_WithRefiner, array=True, needs_gtcrn=lambda _: True))


class _WithRefiner(refined.Refined):
    def start_chain(self) -> Callable[[Frames], Spectrum]:
        return _RefinerChain(self.config).process

    def start_array_stage(self, channels: int, output: int) -> tuple[ArrayFilter, Estimator]:
        return ArrayFilter(channels, output, gentle=True), Estimator(self.config.load_networks())


class _RefinerChain:
    """Filters one channel by GTCRN's estimate, and lets the refiner mix the output."""

    def __init__(self, config: MethodConfig) -> None:
        self._network, self._inputs = start_refiner(config.load_networks()), RefinerInputs()
        self._tail = TailCanceller() if config.weights.refiner_filtered else None

    def process(self, frames: Frames) -> Spectrum:
        filtered = frames.mixture
        if self._tail:
            filtered = self._tail.process(frames.mixture, frames.direct, frames.level)
        out = np.empty_like(frames.mixture)
        for start in range(0, len(out), refined.BATCH_FRAMES):
            at = slice(start, start + refined.BATCH_FRAMES)
            spectra = (frames.mixture[at], frames.direct[at], filtered[at])
            features, candidates = self._inputs.extract(*spectra, frames.level[at])
            controls = np.moveaxis(self._network(features), -1, 0).copy()
            out[at].real, out[at].imag = combine(np, controls, candidates)
        return out
