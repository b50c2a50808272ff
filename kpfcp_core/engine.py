"""The path that all audio takes. It has two stages, so that many methods can share the first."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.methods.adapters import AttenuationLimited, Resampled
from kpfcp_core.methods.analysis import ChannelAnalyser
from kpfcp_core.methods.enhancer import Block, Enhancer, MethodConfig, Signal

_BLOCK_S = 2


class AnalysisStage:
    """Cuts a recording into blocks, and adds the STFT and GTCRN's estimate if a method needs them.

    Args:
        configs: the methods that will get the blocks. They have the same weights and back end.
        only: the one channel that is to be returned, if not all.
    """

    def __init__(
        self, configs: Sequence[MethodConfig], rate: int, channels: int, only: int | None
    ) -> None:
        networks, gtcrn = configs[0].load_networks(), any(x.needs_gtcrn for x in configs)
        self._step = _BLOCK_S * rate
        self._analysers = [
            ChannelAnalyser(rate, networks, gtcrn=gtcrn and only in (None, k))
            for k in range(channels)
            if any(config.spec.uses_stft for config in configs)
        ]

    def process(self, audio: Samples, *, last: bool) -> Iterator[Block]:
        """Yield blocks of bounded size from float32 (samples, channels). `last` ends the audio."""
        for start in range(0, len(audio) or int(last), self._step):
            part, ends = audio[start : start + self._step].copy(), start + self._step >= len(audio)
            analysis = (x.process(part[:, k], last and ends) for k, x in enumerate(self._analysers))
            yield Block(part, tuple(analysis), last and ends)


class EnhanceStage:
    """Runs one method on the blocks: one `Enhancer` for an array, otherwise one for each channel.

    Args:
        only: the one channel that is to be returned, if not all.
    """

    def __init__(self, config: MethodConfig, rate: int, channels: int, only: int | None) -> None:
        self._config, self._outputs = config, range(channels) if only is None else [only]
        if config.array:
            parts = [(slice(None), Signal(rate, channels, self._outputs))]
        else:
            parts = [(slice(k, k + 1), Signal(rate)) for k in self._outputs]
        self._enhancers = [(picked, _build_enhancer(config, signal)) for picked, signal in parts]

    @property
    def latency(self) -> int | None:
        return self._enhancers[0][1].latency if self._config.spec.live else None

    def process(self, block: Block) -> Samples:
        """Return the (samples, outputs) now ready. In the end they add up to the input's length."""
        if self._config.max_attenuation_db == 0:  # exactly the input, without any rounding
            return block.audio[:, self._outputs]
        results = []
        for picked, enhancer in self._enhancers:
            out = enhancer.process(
                Block(block.audio[:, picked], block.analysis[picked], block.last)
            )
            results.append(np.concatenate([out, enhancer.flush()]) if block.last else out)
        return np.concatenate(results, axis=1)


def _build_enhancer(config: MethodConfig, signal: Signal) -> Enhancer:
    enhancer = config.spec.build(config, signal)
    if enhancer.sample_rate != signal.sample_rate:
        enhancer = Resampled(enhancer, signal)
    if config.max_attenuation_db < math.inf and not config.spec.limits_attenuation:
        enhancer = AttenuationLimited(enhancer, signal, config.max_attenuation_db)
    return enhancer
