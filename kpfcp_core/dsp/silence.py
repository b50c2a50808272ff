"""Finds the digital silence that a causal chain need not compute."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from kpfcp_core.arrays import Spectrum

SETTLING = 128
"""Frames of each silence that are computed all the same: a second, which outlasts the filters."""


class Silence:
    def __init__(self) -> None:
        self._run = 0

    def matters(self, frames: Spectrum) -> NDArray[np.bool_]:
        """For each frame, whether it or one of the `SETTLING` before it holds any sound."""
        runs = []
        for sounding in np.count_nonzero(frames.view(np.float32), axis=1).tolist():
            self._run = 0 if sounding else self._run + 1
            runs.append(self._run)
        return np.array(runs) <= SETTLING
