"""The share of samples that were clipped."""

import numpy as np

from kpfcp_core.errors import InputError
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Scorer

_MIN_PEAK = 0.02  # below it, 16-bit rounding alone flattens the peaks
_MIN_PAIRS = 2


class ClippingMeter(Meter):
    """Looks for flat tops at any level, since a clipped recording may have been turned down."""

    def __init__(self, rate: int) -> None:
        self._clipped = self._count = 0

    def add(self, chunk: Chunk) -> None:
        self._count += chunk.audio.size
        for channel in np.ascontiguousarray(chunk.audio.T):
            for peak in {channel.min(), channel.max()}:
                flat = channel == peak
                if abs(peak) >= _MIN_PEAK and (flat[1:] & flat[:-1]).sum() >= _MIN_PAIRS:
                    self._clipped += int(flat.sum())

    def read(self, column: str, context: Context) -> float:
        if not self._count:
            raise InputError("it is empty")
        return self._clipped / self._count


_COLUMN = Column("clipped_share", "Clipped share", better="lower", digits=4, minor=True)
CLIPPING = Scorer((_COLUMN,), ClippingMeter, in_survey=True)
