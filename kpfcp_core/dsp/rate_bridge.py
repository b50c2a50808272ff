"""Brings a result from 16 kHz back to the recording's own rate, with the band it never saw.

With `low` the input at 16 kHz and `g` the gain that the method gave its top bands, the output is
`up(result) + g * (input - up(low))`. As `g` changes slowly, one resampler does:
`up(result - g * low) + g * input`.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from kpfcp_core.arrays import Real, Samples, Spectrum
from kpfcp_core.dsp.power import SILENCE, power
from kpfcp_core.dsp.resampling import resampler
from kpfcp_core.dsp.stft import FRAME, HOP
from kpfcp_core.settings import SAMPLE_RATE

_TOP_BANDS = (0.7, 0.9)  # of the bandwidth that both rates share; the resampler cuts above


class Queue:
    """First in, first out, along axis 0."""

    def __init__(self) -> None:
        self._parts: deque[Real] = deque()

    def put(self, part: Real) -> None:
        if len(part):
            self._parts.append(part)

    def take(self, count: int) -> Real:
        """The oldest `count` values, or all if there are fewer."""
        taken = [np.empty(0, np.float32)]
        while count and self._parts:
            part = self._parts.popleft()
            if len(part) > count:
                self._parts.appendleft(part[count:])
            taken.append(part[:count])
            count -= len(taken[-1])
        return np.concatenate(taken)


class RateBridge:
    def __init__(self, rate: int, *, live: bool) -> None:
        self._rate = rate
        top = min(rate, SAMPLE_RATE) / SAMPLE_RATE * FRAME / 2
        self._top = slice(*(round(share * top) for share in _TOP_BANDS))
        self._up = resampler(SAMPLE_RATE, rate, live=live)
        self._low, self._energy = Queue(), Queue()
        self._gains = np.empty(0)
        self._first_frame = self._low_done = self._done = 0

    def note_input(self, low: Samples, mixture: Spectrum) -> None:
        self._low.put(low)
        self._energy.put(self._top_energy(mixture))

    def process(self, spectrum: Spectrum, result: Samples, original: Queue, last: bool) -> Samples:
        """Given the method's next frames and samples, the next output at the original rate."""
        ratio = self._top_energy(spectrum) / self._energy.take(len(spectrum))
        self._gains = np.concatenate([self._gains, np.sqrt(np.minimum(ratio, 1))])
        gain = self._gain(self._low_done, len(result), SAMPLE_RATE)
        rest = self._up.resample_chunk(result - gain * self._low.take(len(result)), last=last)
        source = original.take(len(rest))
        out = rest[: len(source)] + self._gain(self._done, len(source), self._rate) * source
        self._low_done += len(result)
        self._done += len(out)
        spent = self._done * SAMPLE_RATE // self._rate // HOP - self._first_frame
        self._gains, self._first_frame = self._gains[spent:], self._first_frame + spent
        return out

    def _top_energy(self, spectrum: Spectrum) -> Real:
        return power(spectrum[:, self._top]).sum(axis=1) + SILENCE

    def _gain(self, start: int, count: int, rate: int) -> Real:
        if not count:
            return np.empty(0, np.float32)
        frame = np.arange(start, start + count) * (SAMPLE_RATE / rate / HOP) + 1  # by its centre
        known = np.arange(len(self._gains)) + self._first_frame
        return np.interp(frame, known, self._gains).astype(np.float32)
