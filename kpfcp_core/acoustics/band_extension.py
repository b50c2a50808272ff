"""Fills the empty top of the band of a room response or a noise that was resampled upwards."""

import numpy as np
from scipy import fft

from kpfcp_core.array_types import Samples

_COPIED_BAND = (0.5, 0.875)
"""These are shares of the recorded band. Above the second, a resampler's filter sets in."""


def extend_band(audio: Samples, recorded_rate: int, rate: int, origin: int = 0) -> Samples:
    """Repeat the top of what was recorded at `recorded_rate`, up to the end of the band of `rate`.

    `audio` is one channel at `rate`. A copy that is shifted in frequency keeps its envelope, and so
    a room's decay. The copies are in phase at the sample `origin`, so a pulse there stays a pulse.
    """
    if recorded_rate >= rate:
        return audio
    size = fft.next_fast_len(len(audio) + rate // 10, real=True)  # or the end would wrap around
    spectrum = fft.rfft(np.roll(np.pad(audio, (0, size - len(audio))), -origin))
    low, high = (round(share * size * recorded_rate / rate / 2) for share in _COPIED_BAND)
    spectrum[high:] = np.resize(spectrum[low:high], len(spectrum) - high)
    return np.roll(fft.irfft(spectrum, size), origin)[: len(audio)].astype(np.float32)
