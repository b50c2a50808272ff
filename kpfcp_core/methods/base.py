"""What a method is given, and what it must do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.stft import BINS
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.settings import FilterSettings

NO_FRAMES = np.empty((0, BINS), np.complex64)


@dataclass(frozen=True)
class Frames:
    """Consecutive frames of one channel."""

    mixture: Spectrum
    direct: Spectrum
    """The network's estimate; the mixture again where no method needs a network."""
    level: Real
    """(frames,): what the network's input was divided by."""


class OnlineMethod:
    """Turns one channel's frames into dereverberated ones, keeping state between calls."""

    def __init__(self, settings: FilterSettings, networks: Networks) -> None:
        self.settings = settings

    def process(self, frames: Frames) -> Spectrum:
        raise NotImplementedError

    def flush(self) -> Spectrum:
        """The frames that `process` held back."""
        return NO_FRAMES


class OfflineMethod(OnlineMethod):
    """Holds every frame back until the recording ends."""

    def __init__(self, settings: FilterSettings, networks: Networks) -> None:
        super().__init__(settings, networks)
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
