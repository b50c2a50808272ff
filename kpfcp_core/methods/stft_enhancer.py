"""The `Enhancer` for methods that work on STFT frames at 16 kHz, and those methods' bases."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpfcp_core.array_types import Samples, Spectrum
from kpfcp_core.dsp.attenuation import limit_attenuation
from kpfcp_core.dsp.fifo import Fifo
from kpfcp_core.dsp.rate_bridge import RateBridge
from kpfcp_core.dsp.resampling import add_resampling_latency
from kpfcp_core.dsp.stft import BINS, FRAME, StftSynthesiser
from kpfcp_core.methods.analysis import ChannelAnalysis, Frames
from kpfcp_core.methods.enhancer import Block, MethodConfig, MethodSpec, Signal
from kpfcp_core.methods.top_band_bridge import TopBandBridge
from kpfcp_core.settings import SAMPLE_RATE


@dataclass(frozen=True)
class StftSpec(MethodSpec):
    """Declares a method that builds an `StftEnhancer`."""

    limits_attenuation: bool = True
    uses_stft: bool = True


class StftEnhancer:
    """The base of the STFT methods, which implement `enhance` and, if offline, `finish`.

    It takes any sample rate, because it carries the band above 8 kHz round the method.
    """

    def __init__(self, config: MethodConfig, signal: Signal) -> None:
        self.config, self.outputs, self.sample_rate = config, signal.outputs, signal.sample_rate
        self.no_frames = np.empty((0, len(self.outputs), BINS), np.complex64)
        self._syntheses = [_ChannelSynthesis(config, self.sample_rate) for _ in self.outputs]

    def enhance(self, channels: Sequence[Frames]) -> Spectrum:
        """Take each channel's next frames, and return the (frames, outputs, bins) now ready."""
        raise NotImplementedError

    def finish(self) -> Spectrum:
        """Return the frames that `enhance` held back."""
        return self.no_frames

    @functools.cached_property
    def latency(self) -> int:
        live = self.config.weights.resamples_live
        return add_resampling_latency(FRAME - 1, SAMPLE_RATE, self.sample_rate, live=live)

    def process(self, block: Block) -> Samples:
        for synthesis, k in zip(self._syntheses, self.outputs, strict=True):
            synthesis.add_input(block.audio[:, k], block.analysis[k])
        channels = [analysis.frames for analysis in block.analysis]
        spectra = self.enhance(channels) if len(channels[0].mixture) else self.no_frames
        return self._synthesise(spectra, last=False)

    def flush(self) -> Samples:
        return self._synthesise(self.finish(), last=True)

    def _synthesise(self, spectra: Spectrum, *, last: bool) -> Samples:
        return np.stack([x.process(spectra[:, k], last) for k, x in enumerate(self._syntheses)], 1)


class _ChannelSynthesis:
    """Turns one channel's enhanced frames into samples at the recording's rate."""

    def __init__(self, config: MethodConfig, rate: int) -> None:
        self._limit_db, live = config.max_attenuation_db, config.weights.resamples_live
        self._synthesiser = StftSynthesiser()
        self._bridge: RateBridge | TopBandBridge | None = None
        if rate > SAMPLE_RATE and config.chain_version >= 2:
            self._bridge = TopBandBridge(config, rate)
        elif rate != SAMPLE_RATE:
            self._bridge = RateBridge(rate, live=live)
        self._original, self._mixture = Fifo(), Fifo()

    def add_input(self, samples: Samples, analysis: ChannelAnalysis) -> None:
        if self._limit_db < math.inf:
            self._mixture.put(analysis.frames.mixture.ravel())
        if isinstance(self._bridge, TopBandBridge):
            self._bridge.add_input(samples, analysis.frames.mixture)
            return
        self._original.put(samples)
        if self._bridge:
            self._bridge.add_input(analysis.resampled, analysis.frames.mixture)

    def process(self, enhanced: Spectrum, last: bool) -> Samples:
        spectrum = enhanced
        if self._limit_db < math.inf:
            mixture = self._mixture.take(spectrum.size).reshape(spectrum.shape)
            spectrum = limit_attenuation(spectrum, mixture, self._limit_db)
        result = self._synthesiser.process(spectrum)
        if isinstance(self._bridge, TopBandBridge):  # it limits its own attenuation
            return self._bridge.process(enhanced, result, last)
        if self._bridge:
            return self._bridge.process(spectrum, result, self._original, last)
        return result[: len(self._original.take(len(result)))]


def stack_mixtures(channels: Sequence[Frames]) -> Spectrum:
    """Return the channels' input as (frames, channels, bins)."""
    return np.stack([frames.mixture for frames in channels], 1)
