"""Wrappers with which the engine gives any `Enhancer` another rate, or an attenuation limit."""

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.attenuation import AttenuationLimiter
from kpfcp_core.dsp.live_resampler import LiveResampler
from kpfcp_core.dsp.resampling import add_resampling_latency
from kpfcp_core.dsp.stft import FRAME
from kpfcp_core.methods.enhancer import Block, Enhancer, Signal


class Resampled:
    """Runs an enhancer at its own rate. The band that this rate cannot hold is lost."""

    def __init__(self, inner: Enhancer, signal: Signal) -> None:
        own, rate = inner.sample_rate, signal.sample_rate
        self.sample_rate = rate
        self.latency = add_resampling_latency(inner.latency, own, rate, live=True)
        self._inner, self._owed = inner, 0
        self._to_own = [LiveResampler(rate, own) for _ in range(signal.channels)]
        self._back = [LiveResampler(own, rate) for _ in signal.outputs]

    def process(self, block: Block) -> Samples:
        self._owed += len(block.audio)
        resampled = Block(_resample(self._to_own, block.audio, block.last), last=block.last)
        return self._restore(self._inner.process(resampled), last=False)

    def flush(self) -> Samples:
        return self._restore(self._inner.flush(), last=True)

    def _restore(self, audio: Samples, *, last: bool) -> Samples:
        out = _resample(self._back, audio, last)[: self._owed]  # each resampler rounds up
        self._owed -= len(out)
        return out


class AttenuationLimited:
    """Mixes the input back into an enhancer's output, so that nothing falls by over `limit_db`."""

    def __init__(self, inner: Enhancer, signal: Signal, limit_db: float) -> None:
        self.sample_rate, self.latency = inner.sample_rate, inner.latency + FRAME - 1
        self._inner = inner
        self._limiters = {k: AttenuationLimiter(limit_db) for k in signal.outputs}

    def process(self, block: Block) -> Samples:
        for k, limiter in self._limiters.items():
            limiter.add_input(block.audio[:, k])
        return self._limit(self._inner.process(block), last=False)

    def flush(self) -> Samples:
        return self._limit(self._inner.flush(), last=True)

    def _limit(self, audio: Samples, *, last: bool) -> Samples:
        pairs = zip(self._limiters.values(), audio.T, strict=True)
        return np.stack([limiter.process(x, last) for limiter, x in pairs], 1)


def _resample(resamplers: list[LiveResampler], audio: Samples, last: bool) -> Samples:
    pairs = zip(resamplers, audio.T, strict=True)
    return np.stack([resampler.resample_chunk(x, last) for resampler, x in pairs], 1)
