"""Finds the digital silence that a causal chain need not compute."""

import numpy as np
from numpy.typing import NDArray

from kpfcp_core.array_types import Spectrum

HANGOVER_FRAMES = 128
"""The first second of each silence is computed all the same, since the filters still ring."""


class SilenceDetector:
    def __init__(self) -> None:
        self._silent_frames = 0

    def find_active(self, frames: Spectrum) -> NDArray[np.bool_]:
        """Tell for each frame whether it, or one of the hangover before it, holds any sound."""
        runs = []
        for sounding in np.asarray(frames.view(np.float32).any(1)).tolist():
            self._silent_frames = 0 if sounding else self._silent_frames + 1
            runs.append(self._silent_frames)
        return np.array(runs) <= HANGOVER_FRAMES
