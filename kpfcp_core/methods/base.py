"""What a method is given, and what it must do."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.level import LevelTracker
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.methods.setup import Setup
from kpfcp_core.networks.prepared import Networks

NO_FRAMES = np.empty((0, BINS), np.complex64)


@dataclass(frozen=True)
class Frames:
    """Consecutive frames of one channel."""

    mixture: Spectrum
    direct: Spectrum
    """GTCRN's estimate; the mixture again where no method needs it."""
    level: Real
    """(frames,): what a network's input is divided by."""


class Estimator:
    """Adds its level to one channel's spectrum and, if given networks, GTCRN's estimate."""

    def __init__(self, networks: Networks | None) -> None:
        self._level = LevelTracker()
        self._gtcrn = networks.gtcrn() if networks else None
        self._normalises = networks is not None and networks.weights.normalises_level

    def process(self, mixture: Spectrum) -> Frames:
        level = self._level.process(mixture)
        if not self._gtcrn or not len(mixture):
            return Frames(mixture, mixture, level)
        scale = level[:, None] if self._normalises else 1
        return Frames(mixture, self._gtcrn(mixture * (1 / scale)) * scale, level)


class OnlineMethod:
    """Turns one channel's frames into dereverberated ones, keeping state between calls."""

    def __init__(self, setup: Setup) -> None:
        self.settings = setup.settings

    def process(self, frames: Frames) -> Spectrum:
        raise NotImplementedError

    def flush(self) -> Spectrum:
        """The frames that `process` held back."""
        return NO_FRAMES


class OfflineMethod(OnlineMethod):
    """Holds every frame back until the recording ends."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._held: list[Frames] = []

    def process(self, frames: Frames) -> Spectrum:
        self._held.append(frames)
        return NO_FRAMES

    def flush(self) -> Spectrum:
        held, self._held = self._held, []
        mixture = np.concatenate([frames.mixture for frames in held])
        if not mixture.any():
            return mixture
        return self.solve(mixture, np.concatenate([frames.direct for frames in held]))

    def solve(self, mixture: Spectrum, direct: Spectrum) -> Spectrum:
        raise NotImplementedError


class ArrayMethod:
    """Turns every channel's frames into (frames, outputs, bins), keeping state between calls.

    Args:
        outputs: the channels to give.
    """

    def __init__(self, setup: Setup, channels: int, outputs: Sequence[int]) -> None:
        self.outputs = outputs

    def process(self, channels: Sequence[Frames]) -> Spectrum:
        raise NotImplementedError

    def flush(self) -> Spectrum:
        """The frames that `process` held back."""
        return np.empty((0, len(self.outputs), BINS), np.complex64)


class Apart(ArrayMethod):
    """Each channel by itself."""

    def __init__(self, methods: dict[int, OnlineMethod]) -> None:
        self._methods = methods

    def process(self, channels: Sequence[Frames]) -> Spectrum:
        return np.stack([method.process(channels[k]) for k, method in self._methods.items()], 1)

    def flush(self) -> Spectrum:
        return np.stack([method.flush() for method in self._methods.values()], 1)


class AloneInArray(OnlineMethod):
    """A method for one channel that is the method `array`, with one microphone."""

    array: type[ArrayMethod]

    def __init__(self, setup: Setup) -> None:
        self._array = self.array(setup, 1, [0])

    def process(self, frames: Frames) -> Spectrum:
        return self._array.process([frames])[:, 0]

    def flush(self) -> Spectrum:
        return self._array.flush()[:, 0]


def mixtures_of(channels: Sequence[Frames]) -> Spectrum:
    """(frames, channels, bins)."""
    return np.stack([frames.mixture for frames in channels], 1)
