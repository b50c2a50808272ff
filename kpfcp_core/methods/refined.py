"""The project's own causal chain: a long-memory Kronecker filter, and then a network."""

from collections.abc import Sequence

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.silence import Silence
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.filters.array import ArrayFilter
from kpfcp_core.legacy.refiner.inputs import RefinerInputs
from kpfcp_core.legacy.refiner.mixer import combine
from kpfcp_core.legacy.refiner.network import start_refiner
from kpfcp_core.legacy.refiner.tail import TailCanceller
from kpfcp_core.methods.base import ArrayMethod, Estimator, Frames, OnlineMethod, mixtures_of
from kpfcp_core.methods.setup import Setup
from kpfcp_core.networks.bandnet import native
from kpfcp_core.networks.bandnet.mixer import AFTER, BEFORE
from kpfcp_core.networks.bandnet.tail import EasedTailPredictor, TailPredictor

_PIECE = 32  # frames whose features fit the cache


class _WithBandNet(OnlineMethod):
    def __init__(self, setup: Setup) -> None:
        self._network = setup.networks.bandnet("bandnet", setup.keep_room_s)
        own = setup.networks.weights.bandnets["bandnet"]
        predictor = EasedTailPredictor if own.eases_tail else TailPredictor
        self._tail = predictor() if own.design.filtered else None
        self._before, self._after = (np.zeros((n, BINS), np.complex64) for n in (BEFORE, AFTER))
        self._silence = Silence()

    def process(self, frames: Frames) -> Spectrum:
        matters = self._silence.matters(frames.mixture)
        if matters.all():
            return self._dry(frames.mixture, frames.level)
        out = np.zeros_like(frames.mixture)
        if matters.any():
            out[matters] = self._dry(frames.mixture[matters], frames.level[matters])
        return out

    def _dry(self, mixture: Spectrum, level: Real) -> Spectrum:
        tail = self._tail.process(mixture, level) if self._tail else np.zeros_like(mixture)
        joined = np.concatenate([self._before, mixture, self._after])
        self._before = joined[-BEFORE - AFTER : -AFTER]
        out = np.empty_like(mixture)
        for start in range(0, len(out), _PIECE):
            at = slice(start, start + _PIECE)
            around = joined[start : at.stop + BEFORE + AFTER]
            controls = self._network(native.describe(around, tail[at], level[at], False))
            out[at] = native.combine(around, tail[at], controls, False)
        return out


class _WithRefiner(OnlineMethod):
    """GTCRN, the filter on its estimate, and the refiner, whose target is the direct path."""

    def __init__(self, setup: Setup) -> None:
        self._network = start_refiner(setup.networks)
        self._inputs = RefinerInputs()
        self._tail = TailCanceller() if setup.networks.weights.refiner_filtered else None

    def process(self, frames: Frames) -> Spectrum:
        filtered = frames.mixture
        if self._tail:
            filtered = self._tail.process(frames.mixture, frames.direct, frames.level)
        out = np.empty_like(frames.mixture)
        for start in range(0, len(out), _PIECE):
            at = slice(start, start + _PIECE)
            spectra = (frames.mixture[at], frames.direct[at], filtered[at])
            features, candidates = self._inputs.extract(*spectra, frames.level[at])
            controls = np.moveaxis(self._network(features), -1, 0).copy()
            out[at].real, out[at].imag = combine(np, controls, candidates)
        return out


class Method(OnlineMethod):
    def __init__(self, setup: Setup) -> None:
        self._chain = (_WithRefiner if setup.runs_refiner else _WithBandNet)(setup)

    def process(self, frames: Frames) -> Spectrum:
        return self._chain.process(frames)


class Array(ArrayMethod):
    """For each output: the array's filter, and then the chain for one channel."""

    def __init__(self, setup: Setup, channels: int, outputs: Sequence[int]) -> None:
        super().__init__(setup, channels, outputs)
        for_refiner = setup.networks if setup.runs_refiner else None
        self._paths = {
            k: (
                ArrayFilter(channels, k, gentle=setup.runs_refiner),
                Estimator(for_refiner),
                Method(setup),
            )
            for k in outputs
        }

    def process(self, channels: Sequence[Frames]) -> Spectrum:
        array, results = mixtures_of(channels), []
        for k, (array_filter, estimator, chain) in self._paths.items():
            filtered = array_filter.process(array, channels[k].direct, channels[k].level)
            results.append(chain.process(estimator.process(filtered)))
        return np.stack(results, 1)
