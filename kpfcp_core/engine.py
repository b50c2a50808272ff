"""The one signal path, for one channel, in two halves so that many methods can share the first."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import soxr

from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.level import LevelTracker
from kpfcp_core.dsp.rate_bridge import Queue, RateBridge
from kpfcp_core.dsp.stft import HOP, OVERLAP, Analyser, Synthesiser
from kpfcp_core.methods import parse_method
from kpfcp_core.methods.base import Frames, OnlineMethod
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.settings import SAMPLE_RATE, FilterSettings

_BLOCK_S = 2


@dataclass(frozen=True)
class Block:
    """What passes from the front to the back."""

    samples: Samples
    low: Samples
    """The samples at 16 kHz."""
    frames: Frames
    last: bool


class Front:
    """Resamples to 16 kHz, takes the STFT and, if given networks, estimates the direct path."""

    def __init__(self, rate: int, networks: Networks | None) -> None:
        self._step = _BLOCK_S * rate
        self._down = None if rate == SAMPLE_RATE else soxr.ResampleStream(rate, SAMPLE_RATE, 1)
        self._analyser = Analyser()
        self._network = networks.gtcrn() if networks else None
        self._level = LevelTracker() if networks and networks.weights.normalises_level else None
        self._count = 0

    def process(self, samples: Samples, *, last: bool = False) -> Iterator[Block]:
        """Float32 (samples,) -> blocks of bounded size. `last` ends the recording."""
        for start in range(0, len(samples) or int(last), self._step):
            end = start + self._step
            yield self._block(samples[start:end].copy(), last and end >= len(samples))

    def _block(self, samples: Samples, last: bool) -> Block:
        low = self._down.resample_chunk(samples, last=last) if self._down else samples
        self._count += len(low)
        if last:  # complete every frame that overlaps the end, which resampling may round down
            low = np.pad(low, (0, OVERLAP + -self._count % HOP + (HOP if self._down else 0)))
        mixture = direct = self._analyser.process(low)
        level = self._level.process(mixture) if self._level else np.ones(len(mixture), np.float32)
        if self._network and len(mixture):
            direct = self._network(mixture * (1 / level[:, None])) * level[:, None]
        return Block(samples, low, Frames(mixture, direct, level), last)


class Back:
    """Runs one method on the front's blocks, and returns to samples at the recording's rate."""

    def __init__(
        self, rate: int, method: str, settings: FilterSettings, networks: Networks
    ) -> None:
        entry, settings = parse_method(method, settings)
        module = importlib.import_module(f"kpfcp_core.methods.{entry.module}")
        self._method: OnlineMethod = module.Method(settings, networks)
        self._unchanged = method == "observed"
        self._synthesiser = Synthesiser()
        self._bridge = None if rate == SAMPLE_RATE else RateBridge(rate)
        self._original = Queue()

    def process(self, block: Block) -> Samples:
        """The output that is now due. After the last block, it adds up to the input's length."""
        if self._unchanged:  # exactly, without the transforms' rounding
            return block.samples
        self._original.put(block.samples)
        spectrum = block.frames.mixture
        if len(spectrum):
            spectrum = self._method.process(block.frames)
        if block.last:
            spectrum = np.concatenate([spectrum, self._method.flush()])
        result = self._synthesiser.process(spectrum)
        if self._bridge is None:
            return result[: len(self._original.take(len(result)))]
        self._bridge.note_input(block.low, block.frames.mixture)
        return self._bridge.process(spectrum, result, self._original, block.last)
