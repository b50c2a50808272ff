"""The work that the STFT methods share: resampling to 16 kHz, the STFT, the level and GTCRN."""

from dataclasses import dataclass

import numpy as np

from kpfcp_core.array_types import RealArray, Samples, Spectrum
from kpfcp_core.dsp.level import LevelTracker
from kpfcp_core.dsp.resampling import make_resampler
from kpfcp_core.dsp.stft import HOP, OVERLAP, StftAnalyser
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.settings import SAMPLE_RATE


@dataclass(frozen=True)
class Frames:
    """Consecutive STFT frames of one channel."""

    mixture: Spectrum
    direct: Spectrum
    """This is GTCRN's estimate of the direct path, or the mixture where no method needs one."""
    level: RealArray
    """A network's input is divided by this, which has one value a frame."""


@dataclass(frozen=True)
class ChannelAnalysis:
    """One channel of a block, as samples at 16 kHz and as the frames that those complete."""

    resampled: Samples
    frames: Frames


class Estimator:
    """Adds its level to one channel's spectrum and, if given networks, GTCRN's estimate."""

    def __init__(self, networks: Networks | None) -> None:
        self._level = LevelTracker()
        self._gtcrn = networks.start_gtcrn() if networks else None
        self._normalises = networks is not None and networks.weights.normalises_level

    def process(self, mixture: Spectrum) -> Frames:
        level = self._level.process(mixture)
        if not self._gtcrn or not len(mixture):
            return Frames(mixture, mixture, level)
        scale = level[:, None] if self._normalises else 1
        return Frames(mixture, self._gtcrn(mixture * (1 / scale)) * scale, level)


class ChannelAnalyser:
    """Resamples one channel to 16 kHz, takes its STFT and, if asked, runs GTCRN."""

    def __init__(self, rate: int, networks: Networks, *, gtcrn: bool) -> None:
        live = networks.weights.resamples_live
        self._down = None if rate == SAMPLE_RATE else make_resampler(rate, SAMPLE_RATE, live=live)
        self._stft, self._estimator = StftAnalyser(), Estimator(networks if gtcrn else None)
        self._count = 0

    def process(self, samples: Samples, last: bool) -> ChannelAnalysis:
        if self._down:
            samples = self._down.resample_chunk(np.ascontiguousarray(samples), last=last)
        self._count += len(samples)
        if last:  # complete every frame that overlaps the end, which resampling may round down
            samples = np.pad(samples, (0, OVERLAP + -self._count % HOP + HOP * bool(self._down)))
        return ChannelAnalysis(samples, self._estimator.process(self._stft.process(samples)))
