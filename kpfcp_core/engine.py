"""The path that all audio takes. It has two stages, so that many methods can share the first."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.dc import DcRemover
from kpfcp_core.dsp.fifo import Fifo
from kpfcp_core.methods import user_model
from kpfcp_core.methods.adapters import AttenuationLimited, Resampled
from kpfcp_core.methods.analysis import ChannelAnalyser
from kpfcp_core.methods.enhancer import Block, Enhancer, MethodConfig, Signal
from kpfcp_core.networks.prepared import prepare_networks
from kpfcp_core.threads import Threads, get_allowed_threads

_BLOCK_S = 2


class AnalysisStage:
    """Cuts a recording into blocks, and adds the STFT and GTCRN's estimate if a method needs them.

    Args:
        configs: the methods that will get the blocks. They share weights and a back end, and
            those that have an estimator share that.
        only: the one channel that is to be returned, if not all.
    """

    def __init__(
        self, configs: Sequence[MethodConfig], rate: int, channels: int, only: int | None
    ) -> None:
        on_backend = next((x for x in configs if x.uses_backend), None)
        networks = (
            on_backend.load_networks() if on_backend else prepare_networks(configs[0].weights)
        )
        self._step, self._rate = _BLOCK_S * rate, rate
        self._threads = Threads(_count_threads(configs))

        def start_analysers(removes_dc: bool) -> list[ChannelAnalyser]:
            users = [x for x in configs if x.spec.uses_stft and x.removes_dc == removes_dc]
            gtcrn = any(x.needs_gtcrn for x in users)
            return [
                ChannelAnalyser(rate, networks, gtcrn=gtcrn and only in (None, k))
                for k in range(channels if users else 0)
            ]

        self._analysers, self._analysers_without_dc = start_analysers(False), start_analysers(True)
        self._dc_removers = [DcRemover(rate) for _ in self._analysers_without_dc]
        estimated = next((x for x in configs if x.estimator), None)
        self._estimator = _UserEstimator(estimated, rate, channels, only) if estimated else None

    def process(self, audio: Samples, *, last: bool) -> Iterator[Block]:
        """Yield blocks of bounded size from float32 (samples, channels). `last` ends the audio."""
        for start in range(0, len(audio) or int(last), self._step):
            part, ends = audio[start : start + self._step].copy(), start + self._step >= len(audio)
            block = Block(part, last=last and ends)
            if self._estimator:
                yield self._estimator.process(block, self._analyse)
            else:
                yield self._analyse(block)

    def _analyse(self, block: Block) -> Block:
        if self._dc_removers:
            channels = [x.process(block.audio[:, k]) for k, x in enumerate(self._dc_removers)]
            centred = Block(np.stack(channels, 1), last=block.last)
            centred = self._run_analysers(self._analysers_without_dc, centred)
            block = replace(block, without_dc=centred)
        return self._run_analysers(self._analysers, block) if self._analysers else block

    def _run_analysers(self, analysers: list[ChannelAnalyser], block: Block) -> Block:
        calls = [
            functools.partial(analyser.process, block.audio[:, k], block.last)
            for k, analyser in enumerate(analysers)
        ]
        threads = self._threads.for_block(len(block.audio) / self._rate)
        return replace(block, analysis=tuple(threads.run(calls)))


class _UserEstimator:
    """Runs a user's model in place of GTCRN, and holds the input back until the model has it."""

    def __init__(self, config: MethodConfig, rate: int, channels: int, only: int | None) -> None:
        alone = replace(
            config,
            spec=user_model.SPEC,
            model=config.estimator,
            estimator=None,
            max_attenuation_db=math.inf,
        )
        self._model, self._held = EnhanceStage(alone, rate, channels, only), Fifo()
        self._analysers = {
            k: ChannelAnalyser(rate, prepare_networks(config.weights), gtcrn=False)
            for k in range(channels)
            if only in (None, k)
        }

    def process(self, block: Block, analyse: Callable[[Block], Block]) -> Block:
        """Take the next block, and return an analysed one of all that now has an estimate."""
        channels, estimate = block.audio.shape[1], self._model.process(block)
        self._held.put(block.audio.ravel())
        audio = self._held.take(len(estimate) * channels).reshape(-1, channels)
        ready = analyse(Block(audio, last=block.last))
        estimated = list(ready.analysis)
        for (k, analyser), samples in zip(self._analysers.items(), estimate.T, strict=True):
            direct = analyser.process(samples, block.last).frames.mixture
            estimated[k] = replace(estimated[k], frames=replace(estimated[k].frames, direct=direct))
        return replace(ready, estimated=tuple(estimated))


class EnhanceStage:
    """Runs one method on the blocks: one `Enhancer` for an array, otherwise one for each channel.

    Args:
        only: the one channel that is to be returned, if not all.
    """

    def __init__(self, config: MethodConfig, rate: int, channels: int, only: int | None) -> None:
        self._config, self._outputs = config, range(channels) if only is None else [only]
        threads = Threads(_count_threads([config]), 1 if config.array else len(self._outputs))
        if config.array:
            parts = [(slice(None), Signal(rate, channels, self._outputs, threads))]
        else:
            parts = [(slice(k, k + 1), Signal(rate, threads=threads)) for k in self._outputs]
        self._enhancers = [(picked, _build_enhancer(config, signal)) for picked, signal in parts]
        self._rate, self._threads = rate, threads

    @property
    def latency(self) -> int | None:
        live = self._config.spec.live and not self._config.estimator
        return self._enhancers[0][1].latency if live else None

    def process(self, block: Block) -> Samples:
        """Return the (samples, outputs) now ready. In the end they add up to the input's length."""
        if self._config.max_attenuation_db == 0:  # exactly the input, without any rounding
            return block.audio[:, self._outputs]
        if self._config.removes_dc:
            assert block.without_dc
            block = block.without_dc
        analysis = block.estimated if self._config.estimator else block.analysis
        calls = [
            functools.partial(_enhance, x, Block(block.audio[:, at], analysis[at], block.last))
            for at, x in self._enhancers
        ]
        # However short, a block may end an offline method's wait.
        seconds = len(block.audio) / self._rate if self._config.spec.live else math.inf
        return np.concatenate(self._threads.for_block(seconds).run(calls), axis=1)


def _enhance(enhancer: Enhancer, block: Block) -> Samples:
    out = enhancer.process(block)
    return np.concatenate([out, enhancer.flush()]) if block.last else out


def _count_threads(configs: Sequence[MethodConfig]) -> int:
    """Return the threads allowed. A user's model may not be thread-safe, and torch has its own."""
    ours = [config for config in configs if config.spec.uses_stft]
    on_torch = any(config.uses_backend and config.backend == "torch" for config in ours)
    return get_allowed_threads() if ours and not on_torch else 1


def _build_enhancer(config: MethodConfig, signal: Signal) -> Enhancer:
    enhancer = config.spec.build(config, signal)
    if enhancer.sample_rate != signal.sample_rate:
        enhancer = Resampled(enhancer, signal)
    if config.max_attenuation_db < math.inf and not config.spec.limits_attenuation:
        enhancer = AttenuationLimited(enhancer, signal, config.max_attenuation_db)
    return enhancer
