"""Brings a result from 16 kHz back to the recording's own rate, with the band above 8 kHz.

With `low` the input at 16 kHz and `g` the gain that the method gave its top bands, the output is
`up(result) + g * (input - up(low))`. As `g` changes slowly, one resampler does:
`up(result - g * low) + g * input`.

Above 16 kHz, chain version 2 uses `TopBandBridge` instead.
"""

import numpy as np

from kpfcp_core.array_types import RealArray, Samples, Spectrum
from kpfcp_core.dsp.fifo import Fifo
from kpfcp_core.dsp.power import MIN_POWER, power
from kpfcp_core.dsp.resampling import make_resampler
from kpfcp_core.dsp.stft import FRAME, HOP
from kpfcp_core.settings import SAMPLE_RATE

_TOP_BANDS = (0.7, 0.9)  # of the bandwidth that both rates share; the resampler cuts above


class RateBridge:
    def __init__(self, rate: int, *, live: bool) -> None:
        self._rate = rate
        top = min(rate, SAMPLE_RATE) / SAMPLE_RATE * FRAME / 2
        self._top = slice(*(round(share * top) for share in _TOP_BANDS))
        self._up = make_resampler(SAMPLE_RATE, rate, live=live)
        self._low, self._energy = Fifo(), Fifo()
        self._gains = np.empty(0)
        self._first_frame = self._low_done = self._done = 0

    def add_input(self, low: Samples, mixture: Spectrum) -> None:
        self._low.put(low)
        self._energy.put(self._sum_top_energy(mixture))

    def process(self, spectrum: Spectrum, result: Samples, original: Fifo, last: bool) -> Samples:
        """Turn the method's next frames and samples into the next output at the original rate."""
        ratio = self._sum_top_energy(spectrum) / self._energy.take(len(spectrum))
        self._gains = np.concatenate([self._gains, np.sqrt(np.minimum(ratio, 1))])
        gain = self._interpolate_gain(self._low_done, len(result), SAMPLE_RATE)
        rest = self._up.resample_chunk(result - gain * self._low.take(len(result)), last=last)
        source = original.take(len(rest))
        out = (
            rest[: len(source)]
            + self._interpolate_gain(self._done, len(source), self._rate) * source
        )
        self._low_done += len(result)
        self._done += len(out)
        spent = self._done * SAMPLE_RATE // self._rate // HOP - self._first_frame
        self._gains, self._first_frame = self._gains[spent:], self._first_frame + spent
        return out

    def _sum_top_energy(self, spectrum: Spectrum) -> RealArray:
        return power(spectrum[:, self._top]).sum(axis=1) + MIN_POWER

    def _interpolate_gain(self, start: int, count: int, rate: int) -> RealArray:
        if not count:
            return np.empty(0, np.float32)
        frame = np.arange(start, start + count) * (SAMPLE_RATE / rate / HOP) + 1  # by its centre
        known = np.arange(len(self._gains)) + self._first_frame
        return np.interp(frame, known, self._gains).astype(np.float32)
