"""Removes a DC offset from a stream, with no latency, and with speech left as it is."""

import math

import numpy as np
from numpy.typing import NDArray

from kpfcp_core.array_types import RealArray, Samples

_OPENING_S, _BLOCK_S, _TIME_CONSTANT_S = 0.25, 0.004, 0.125
_SILENT_RUN = 16
"""After this many zeros, the next ones are digital silence, which has no offset."""


class DcRemover:
    """Subtracts an estimate of the offset from one channel, however that is chunked.

    In the opening, the estimate is the mean so far. So a constant offset is gone from the first
    sample on, and never reaches the level tracker, which would remember it for seconds. Later it
    is the mean of each block, smoothed twice. That falls by 12 dB an octave from 1.3 Hz, so unlike
    a first-order high-pass filter it does not shift the phase of a voice.
    """

    def __init__(self, rate: int) -> None:
        self._opening, self._block = round(_OPENING_S * rate), round(_BLOCK_S * rate)
        self._share = 1 - math.exp(-self._block / rate / _TIME_CONSTANT_S)
        self._count, self._zeros = 0, _SILENT_RUN
        self._sum = self._smoothed = self._offset = 0.0
        self._pending = np.empty(0, np.float32)

    def process(self, samples: Samples) -> Samples:
        """Take float32 (samples,), and return as many."""
        silent = self._find_silence(samples)
        if not len(silent):
            return self._subtract(samples)
        sounding, out = np.ones(len(samples), bool), np.zeros_like(samples)
        sounding[silent] = False
        out[sounding] = self._subtract(samples[sounding])
        return out

    def _find_silence(self, samples: Samples) -> NDArray[np.intp]:
        """Return the indices of the zeros that follow `_SILENT_RUN` others."""
        zeros = np.concatenate([np.arange(-self._zeros, 0), np.flatnonzero(samples == 0)])
        ending = zeros[-_SILENT_RUN:]
        self._zeros = int(np.count_nonzero(ending == np.arange(-len(ending), 0) + len(samples)))
        later = zeros[_SILENT_RUN:]
        return later[later - zeros[:-_SILENT_RUN] == _SILENT_RUN]

    def _subtract(self, samples: Samples) -> Samples:
        count = min(self._opening - self._count, len(samples))
        if not count:
            return samples - self._follow_blocks(samples)
        sums = np.concatenate([[self._sum], samples[:count]]).cumsum()[1:]
        means = sums / np.arange(self._count + 1, self._count + count + 1)
        self._sum, self._count = float(sums[-1]), self._count + count
        self._smoothed = self._offset = float(means[-1])
        return samples - np.concatenate([means, self._follow_blocks(samples[count:])], dtype="f4")

    def _follow_blocks(self, samples: Samples) -> RealArray:
        """Return each sample's offset, as the blocks before its own give it."""
        start, joined = len(self._pending), np.concatenate([self._pending, samples])
        whole = len(joined) // self._block * self._block
        self._pending, offsets = joined[whole:], [self._offset]
        for total in joined[:whole].reshape(-1, self._block).sum(1, np.float64).tolist():
            self._smoothed += self._share * (total / self._block - self._smoothed)
            self._offset += self._share * (self._smoothed - self._offset)
            offsets.append(self._offset)
        return np.array(offsets, np.float32).repeat(self._block)[start : len(joined)]
