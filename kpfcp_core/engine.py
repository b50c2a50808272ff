"""The one signal path, in two halves so that many methods can share the first."""

from __future__ import annotations

import importlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kpfcp_core.arrays import Samples, Spectrum
from kpfcp_core.dsp.attenuation import limit_attenuation
from kpfcp_core.dsp.rate_bridge import Queue, RateBridge
from kpfcp_core.dsp.resampling import resampler
from kpfcp_core.dsp.stft import BINS, HOP, OVERLAP, Analyser, Synthesiser
from kpfcp_core.methods.base import Apart, ArrayMethod, Estimator, Frames
from kpfcp_core.methods.setup import Setup
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.settings import SAMPLE_RATE

_BLOCK_S = 2


@dataclass(frozen=True)
class Block:
    """What passes from one channel's front to the back."""

    samples: Samples
    low: Samples
    """The samples at 16 kHz."""
    frames: Frames
    last: bool


class Front:
    """For one channel: resamples to 16 kHz, takes the STFT and, if asked, runs GTCRN."""

    def __init__(self, rate: int, networks: Networks, *, gtcrn: bool) -> None:
        live = networks.weights.resamples_live
        self._step = _BLOCK_S * rate
        self._down = None if rate == SAMPLE_RATE else resampler(rate, SAMPLE_RATE, live=live)
        self._analyser, self._estimator = Analyser(), Estimator(networks if gtcrn else None)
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
        return Block(samples, low, self._estimator.process(self._analyser.process(low)), last)


class Back:
    """Runs one method on every channel's blocks, and returns to samples at the recording's rate.

    Args:
        only: the one channel to give, if not all.
    """

    def __init__(self, rate: int, channels: int, setup: Setup, only: int | None = None) -> None:
        self._outputs = range(channels) if only is None else [only]
        self._unchanged = setup.entry.module == "observed" or setup.max_attenuation_db == 0
        module = importlib.import_module(f"kpfcp_core.methods.{setup.entry.module}")
        self._method: ArrayMethod
        if setup.array and channels > 1:
            self._method = module.Array(setup, channels, self._outputs)
        else:
            self._method = Apart({k: module.Method(setup) for k in self._outputs})
        self._exits = [_Exit(rate, setup) for _ in self._outputs]

    def process(self, blocks: Sequence[Block]) -> Samples:
        """The (samples, outputs) now due. In the end they add up to the input's length."""
        if self._unchanged:  # exactly, without the transforms' rounding
            return np.stack([blocks[k].samples for k in self._outputs], 1)
        spectra = np.empty((0, len(self._outputs), BINS), np.complex64)
        if len(blocks[0].frames.mixture):
            spectra = self._method.process([block.frames for block in blocks])
        if blocks[0].last:
            spectra = np.concatenate([spectra, self._method.flush()])
        each = zip(self._exits, self._outputs, spectra.swapaxes(0, 1), strict=True)
        return np.stack([exit.process(blocks[k], spectrum) for exit, k, spectrum in each], 1)


class _Exit:
    """One channel's way from the method's frames to samples."""

    def __init__(self, rate: int, setup: Setup) -> None:
        self._limit_db, live = setup.max_attenuation_db, setup.networks.weights.resamples_live
        self._synthesiser = Synthesiser()
        self._bridge = None if rate == SAMPLE_RATE else RateBridge(rate, live=live)
        self._original, self._mixture = Queue(), Queue()

    def process(self, block: Block, spectrum: Spectrum) -> Samples:
        self._original.put(block.samples)
        if self._limit_db < math.inf:
            self._mixture.put(block.frames.mixture.ravel())
            mixture = self._mixture.take(spectrum.size).reshape(spectrum.shape)
            spectrum = limit_attenuation(spectrum, mixture, self._limit_db)
        result = self._synthesiser.process(spectrum)
        if self._bridge is None:
            return result[: len(self._original.take(len(result)))]
        self._bridge.note_input(block.low, block.frames.mixture)
        return self._bridge.process(spectrum, result, self._original, block.last)
