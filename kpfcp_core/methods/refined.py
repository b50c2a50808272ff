"""The method `refined` is causal: a long-memory Kronecker filter, and then BandNet."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.silence import SilenceDetector
from kpfcp_core.dsp.stft import BINS, HOP
from kpfcp_core.errors import InputError
from kpfcp_core.filters.microphone_array import ArrayFilter
from kpfcp_core.methods.analysis import Estimator, Frames
from kpfcp_core.methods.enhancer import MethodConfig, Signal
from kpfcp_core.methods.stft_enhancer import StftEnhancer, StftSpec, stack_mixtures
from kpfcp_core.networks.bandnet import native
from kpfcp_core.networks.bandnet.mixer import FRAMES_AFTER, FRAMES_BEFORE
from kpfcp_core.networks.bandnet.tail import (
    LIVE_UPDATE_INTERVAL,
    FadingTailPredictor,
    TailPredictor,
)
from kpfcp_core.settings import SAMPLE_RATE

BATCH_FRAMES = 32
"""A network gets this many frames at a time, so that their features fit the CPU's cache."""


class Refined(StftEnhancer):
    """Runs a chain on each output. In an array, the array's filter comes before it."""

    def __init__(self, config: MethodConfig, signal: Signal) -> None:
        super().__init__(config, signal)
        self._threads = signal.threads
        self._chains = [self.start_chain() for _ in self.outputs]
        self._array_stages = {
            k: self.start_array_stage(signal.channels, k)
            for k in self.outputs
            if signal.channels > 1
        }

    def start_chain(self) -> Callable[[Frames], Spectrum]:
        return _BandNetChain(self.config).process

    def start_array_stage(self, channels: int, output: int) -> tuple[ArrayFilter, Estimator]:
        """Make the array's filter for one output, and what analyses its result for the chain."""
        return ArrayFilter(channels, output), Estimator(None)

    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        if not self._array_stages:
            return self._chains[0](channels[0])[:, None]
        array = stack_mixtures(channels)

        def enhance_output(k: int, chain: Callable[[Frames], Spectrum]) -> Spectrum:
            stage, estimator = self._array_stages[k]
            filtered = stage.process(array, channels[k].direct, channels[k].level)
            return chain(estimator.process(filtered))

        outputs = zip(self.outputs, self._chains, strict=True)
        calls = [functools.partial(enhance_output, *output) for output in outputs]
        return np.stack(self._threads.for_block(len(array) * HOP / SAMPLE_RATE).run(calls), 1)


class _BandNetChain:
    """Predicts one channel's reverberant tail, and lets BandNet mix the output from both."""

    def __init__(self, config: MethodConfig) -> None:
        self._network = config.load_networks().start_bandnet("bandnet", config.keep_room_s)
        weights = config.weights.bandnets["bandnet"]
        predictor = FadingTailPredictor if weights.eases_tail else TailPredictor
        update_interval = LIVE_UPDATE_INTERVAL if weights.chain_version >= 2 else 1
        self._tail = predictor(update_interval) if weights.design.filtered else None
        self._before, self._after = (
            np.zeros((n, BINS), np.complex64) for n in (FRAMES_BEFORE, FRAMES_AFTER)
        )
        self._silence = SilenceDetector()

    def process(self, frames: Frames) -> Spectrum:
        active = self._silence.find_active(frames.mixture)
        if active.all():
            return self._dereverberate(frames.mixture, frames.level)
        out = np.zeros_like(frames.mixture)
        if active.any():
            out[active] = self._dereverberate(frames.mixture[active], frames.level[active])
        return out

    def _dereverberate(self, mixture: Spectrum, level: RealArray) -> Spectrum:
        tail = self._tail.process(mixture, level) if self._tail else np.zeros_like(mixture)
        joined = np.concatenate([self._before, mixture, self._after])
        self._before = joined[-FRAMES_BEFORE - FRAMES_AFTER : -FRAMES_AFTER]
        out = np.empty_like(mixture)
        for start in range(0, len(out), BATCH_FRAMES):
            at = slice(start, start + BATCH_FRAMES)
            around = joined[start : at.stop + FRAMES_BEFORE + FRAMES_AFTER]
            controls = self._network(native.extract_features(around, tail[at], level[at], False))
            out[at] = native.combine(around, tail[at], controls, False)
        return out


def _check_weights(config: MethodConfig) -> None:
    if not config.weights.bandnet:
        raise InputError(
            "these weights have no refiner or BandNet, which the method `refined` needs: choose "
            "another method, or add one with `kpfcp train --recipe real --weights FILE`"
        )


SPEC = StftSpec(
    Refined,
    _check_weights,
    quality_rank=2,
    array=True,
    keeps_room=lambda weights: weights.bandnet is not None,
    needs_gtcrn=lambda config: config.array,
    chain_version=lambda weights: weights.bandnets["bandnet"].chain_version,
)
