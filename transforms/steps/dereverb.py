"""These steps run the engine's two stages: the shared analysis once, then each method.

Audio in memory is computed at once. For a long recording, each step adds itself to the stream.
"""

import functools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.checks import as_float, check_channel, check_rate
from kpfcp_core.engine import AnalysisStage, EnhanceStage
from kpfcp_core.methods.enhancer import Block, MethodConfig
from kpfcp_core.settings import SAMPLE_RATE
from transforms.stages import BlockStream
from transforms.steps.channels import warn_of_louder_speech, watch_for_louder_speech
from transforms.steps.method_set import MethodSet
from transforms.utterance import AnalysedBlocks, Step, Timing, Utterance, get_blocks


@dataclass(frozen=True)
class Analyse(Step):
    """This step computes the STFT and GTCRN's estimate, or a user's, once for all methods."""

    stage, label = "network", "GTCRN"

    methods: MethodSet

    @property
    def extras(self) -> tuple[str, ...]:
        ours = ["train"] if self.methods.backend == "torch" and self.methods.uses_backend else []
        return (*ours, *(extra for model in self.methods.user_models for extra in model.extras))

    def warm_up(self) -> None:
        for method in self.methods.names:
            self.methods.make_dereverberator(method, SAMPLE_RATE, 1)

    def apply(self, utterance: Utterance) -> Utterance:
        rate = check_rate(utterance.sample_rate)
        channel = _find_output_channel(self.methods, utterance)
        if (stream := utterance.stream) is not None:

            def analyse() -> Iterator[Block]:
                chunks: Iterable[Samples] = stream
                if channel is not None and utterance.header:
                    chunks = watch_for_louder_speech(stream, rate, channel, utterance.header)
                return self._analyse(_mark_end(chunks), rate, channel)

            lazy = BlockStream(self.stage, analyse)
            return replace(utterance, analysed=AnalysedBlocks(lazy, 0.0))
        start, audio = time.perf_counter(), as_float(utterance.audio)
        samples = audio[:, None] if audio.ndim == 1 else audio
        blocks = list(self._analyse([(samples, True)], rate, channel))
        return replace(utterance, analysed=AnalysedBlocks(blocks, time.perf_counter() - start))

    def _analyse(
        self, chunks: Iterable[tuple[Samples, bool]], rate: int, channel: int | None
    ) -> Iterator[Block]:
        """Yield the blocks of (samples, channels) chunks, each paired with whether it is last."""
        configs = [self.methods.get_config(name) for name in self.methods.names]
        stage: AnalysisStage | None = None
        for chunk, last in chunks:
            stage = stage or AnalysisStage(configs, rate, chunk.shape[1], channel)
            yield from stage.process(chunk, last=last)


@dataclass(frozen=True)
class Enhance(Step):
    """This step runs each method's `Enhancer`, and stores its output and its time."""

    stage, label = "filter", "Filter"

    methods: MethodSet

    def apply(self, utterance: Utterance) -> Utterance:
        analysed = utterance.analysed
        assert analysed is not None
        channel = _find_output_channel(self.methods, utterance)
        if channel is not None:
            utterance = _select_channel(utterance, channel)
        outputs, timings = dict(utterance.outputs), dict(utterance.timings)
        for method in self.methods.names:
            config = self.methods.get_config(method)
            enhance = functools.partial(
                _enhance, analysed.blocks, config, utterance.sample_rate, channel
            )
            if utterance.audio is None:
                outputs[method] = BlockStream(self.stage, enhance)
                continue
            start = time.perf_counter()
            outputs[method] = np.concatenate(list(enhance())).reshape(np.shape(utterance.audio))
            network_s = analysed.seconds if config.needs_gtcrn or config.estimator else 0.0
            timings[method] = Timing(network_s, time.perf_counter() - start)
        return replace(utterance, outputs=outputs, timings=timings, analysed=None)


def _enhance(
    blocks: Iterable[Block], config: MethodConfig, rate: int, channel: int | None
) -> Iterator[Samples]:
    stage: EnhanceStage | None = None
    for block in blocks:
        stage = stage or EnhanceStage(config, rate, block.audio.shape[1], channel)
        yield stage.process(block)


def _find_output_channel(methods: MethodSet, utterance: Utterance) -> int | None:
    """Return the one channel of an array to output, unless the manifest has picked one already."""
    return None if utterance.item and utterance.item.channel is not None else methods.channel


def _select_channel(utterance: Utterance, channel: int) -> Utterance:
    """Keep one channel of an array, so that lazy steps see a mono recording."""
    header, stream = utterance.header, utterance.stream
    assert header is not None
    channels = [check_channel(channel, header.channels)]
    audio, reference = (
        x if x is None else x[:, channels] for x in (utterance.audio, utterance.reference)
    )
    mono = stream and BlockStream(Enhance.stage, lambda: (block[:, channels] for block in stream))
    header = replace(header, channels=1)
    if stream is None:  # `Analyse` watches a stream as it passes
        warning = warn_of_louder_speech(get_blocks(utterance), utterance.sample_rate, channel)
        header = header.add_notes(warning)
    return replace(utterance, audio=audio, reference=reference, stream=mono, header=header)


def _mark_end(stream: Iterable[Samples]) -> Iterator[tuple[Samples, bool]]:
    """Yield (chunk, False) for a stream of one chunk or more, and then (no samples, True)."""
    for chunk in stream:
        yield chunk, False
    yield chunk[:0], True
