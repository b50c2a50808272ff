"""A resampler that delays by only half its filter. soxr works in blocks of up to 120 ms."""

import functools
import math

import numpy as np

from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.native import choose_instruction_set, kernels

REACH_S = 0.006
"""The filter reaches this far to each side of a sample."""

_MAX_PHASES = 512  # between these, the filter is interpolated
_TAP_GROUP = 32
_TRANSITION = 0.087  # of the shared bandwidth, as in soxr, unless that leaves too little rejection
_REJECTION_DB = (70, 125)


class LiveResampler:
    """Resamples one channel. The output is aligned with the input, however that is chunked."""

    def __init__(self, rate: int, new_rate: int) -> None:
        common = math.gcd(rate, new_rate)
        self._up, self._down = new_rate // common, rate // common
        self._reach, self._table = _design_filter(rate, new_rate, min(self._up, _MAX_PHASES))
        self._pending = np.zeros(self._reach - 1, np.float32)
        self._position = 0
        """The next output lies here in `_pending`, in steps of 1 / `_up` samples."""

    def resample_chunk(self, samples: Samples, last: bool = False) -> Samples:
        """Take float32 (samples,), and return those now ready, as `soxr.ResampleStream` does."""
        x = np.concatenate([self._pending, samples], dtype=np.float32)
        starts = len(x) - self._reach + 1 - (0 if last else self._reach)
        count = max(-((self._position - starts * self._up) // self._down), 0)
        out, (phases, taps) = np.empty(count, np.float32), self._table.shape
        padded = np.concatenate([x, np.zeros(taps, np.float32)])
        ratio, shape = (self._up, self._down), (phases - 1, taps)
        kernels.resample(
            choose_instruction_set(),
            ratio,
            shape,
            self._position,
            count,
            self._table,
            len(padded),
            padded,
            out,
        )
        used, self._position = divmod(self._position + count * self._down, self._up)
        self._pending = x[used:]
        return out


@functools.lru_cache(maxsize=8)
def _design_filter(rate: int, new_rate: int, phases: int) -> tuple[int, RealArray]:
    """Return the reach in samples, and a zero-padded Kaiser-windowed sinc (phases + 1, taps)."""
    reach, edge_hz = int(REACH_S * rate), min(rate, new_rate) / 2
    db_per_hz = 2.285 * 2 * math.pi * 2 * reach / rate  # Kaiser's estimate
    rejection_db = float(np.clip(8 + db_per_hz * _TRANSITION * edge_hz, *_REJECTION_DB))
    cutoff = (2 * edge_hz - (rejection_db - 8) / db_per_hz) / rate
    offsets = np.arange(1 - reach, reach + 1) - np.linspace(0, 1, phases + 1)[:, None]
    beta = 0.1102 * (rejection_db - 8.7)
    window = np.i0(beta * np.sqrt(1 - np.square(offsets / reach))) / np.i0(beta)
    table = (cutoff * np.sinc(cutoff * offsets) * window).astype(np.float32)
    return reach, np.pad(table, ((0, 0), (0, -2 * reach % _TAP_GROUP)))
