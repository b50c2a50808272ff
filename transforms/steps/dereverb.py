"""The engine's two halves as steps: the network once, then each method.

Audio in memory is computed at once. For a long recording, each step adds itself to the stream.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.checks import as_float, check_channel, check_rate
from kpfcp_core.engine import Back, Block, Front
from kpfcp_core.settings import SAMPLE_RATE
from transforms.stages import Stream
from transforms.steps.method_set import MethodSet
from transforms.utterance import Estimated, Step, Timing, Utterance


@dataclass(frozen=True)
class Estimate(Step):
    stage, label = "network", "GTCRN"

    methods: MethodSet

    @property
    def extras(self) -> tuple[str, ...]:
        return ("train",) if self.methods.backend == "torch" else ()

    def warm_up(self) -> None:
        for method in self.methods.names:
            self.methods.dereverberator(method, SAMPLE_RATE, 1)

    def apply(self, utterance: Utterance) -> Utterance:
        rate = check_rate(utterance.sample_rate)
        if (stream := utterance.stream) is not None:
            later = Stream(self.stage, lambda: self._blocks(_with_end(stream), rate))
            return replace(utterance, estimated=Estimated(later, 0.0))
        start, audio = time.perf_counter(), as_float(utterance.audio)
        blocks = list(self._blocks([(audio[:, None] if audio.ndim == 1 else audio, True)], rate))
        return replace(utterance, estimated=Estimated(blocks, time.perf_counter() - start))

    def _blocks(
        self, chunks: Iterable[tuple[Samples, bool]], rate: int
    ) -> Iterator[tuple[Block, ...]]:
        """`chunks` are (samples, channels), each with whether it is the last."""
        needed = any(map(self.methods.needs_gtcrn, self.methods.names))
        networks, only = self.methods.networks, self.methods.channel
        fronts: list[Front] = []
        for chunk, last in chunks:
            fronts = fronts or [
                Front(rate, networks, gtcrn=needed and (only in (None, k) or chunk.shape[1] == 1))
                for k in range(chunk.shape[1])
            ]
            channels = zip(fronts, chunk.T, strict=True)
            yield from zip(*(front.process(x, last=last) for front, x in channels), strict=True)


@dataclass(frozen=True)
class Filter(Step):
    stage, label = "filter", "Filter"

    methods: MethodSet

    def apply(self, utterance: Utterance) -> Utterance:
        estimated = utterance.estimated
        assert estimated is not None
        only = self.methods.channel
        if utterance.item and utterance.item.channel is not None:  # its list has picked already
            only = None
        if only is not None:
            utterance = _one_channel(utterance, only)
        outputs, timings = dict(utterance.outputs), dict(utterance.timings)
        for method in self.methods.names:
            dry = functools.partial(
                self._dry, estimated.blocks, utterance.sample_rate, method, only
            )
            if utterance.audio is None:
                outputs[method] = Stream(self.stage, dry)
                continue
            start = time.perf_counter()
            outputs[method] = np.concatenate(list(dry())).reshape(np.shape(utterance.audio))
            network_s = estimated.seconds if self.methods.needs_gtcrn(method) else 0.0
            timings[method] = Timing(network_s, time.perf_counter() - start)
        return replace(utterance, outputs=outputs, timings=timings, estimated=None)

    def _dry(
        self, blocks: Iterable[tuple[Block, ...]], rate: int, method: str, only: int | None
    ) -> Iterator[Samples]:
        back: Back | None = None
        for channels in blocks:
            back = back or Back(rate, len(channels), self.methods.setup(method), only)
            yield back.process(channels)


def _one_channel(utterance: Utterance, channel: int) -> Utterance:
    """Of an array, whose other channels only help. Later steps see a recording of one."""
    header, stream = utterance.header, utterance.stream
    assert header is not None
    picked = [check_channel(channel, header.channels)]
    audio, reference = (
        x if x is None else x[:, picked] for x in (utterance.audio, utterance.reference)
    )
    narrow = stream and Stream(Filter.stage, lambda: (block[:, picked] for block in stream))
    return replace(
        utterance,
        audio=audio,
        reference=reference,
        stream=narrow,
        header=replace(header, channels=1),
    )


def _with_end(stream: Iterable[Samples]) -> Iterator[tuple[Samples, bool]]:
    """Only after its last block does a stream show that it has ended. It has at least one."""
    for chunk in stream:
        yield chunk, False
    yield chunk[:0], True
