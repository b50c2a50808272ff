"""The share of samples that were clipped."""

from __future__ import annotations

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.errors import InputError

_LEAST_PEAK = 0.02  # below it, 16-bit rounding alone flattens the peaks
_LEAST_PAIRS = 2


class Clipping:
    """Looks for flat tops at any level, since a clipped recording may have been turned down."""

    def __init__(self) -> None:
        self._clipped = self._count = 0

    def add(self, audio: Samples) -> None:
        """(samples, channels)."""
        self._count += audio.size
        for channel in np.ascontiguousarray(audio.T):
            for peak in {channel.min(), channel.max()}:
                flat = channel == peak
                if abs(peak) >= _LEAST_PEAK and (flat[1:] & flat[:-1]).sum() >= _LEAST_PAIRS:
                    self._clipped += int(flat.sum())

    def share(self) -> float:
        if not self._count:
            raise InputError("it is empty")
        return self._clipped / self._count
