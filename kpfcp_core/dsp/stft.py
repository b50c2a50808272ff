"""The streaming STFT and its inverse: 512 samples, hop 128, square-root periodic Hann."""

import numpy as np

from kpfcp_core.array_types import Samples, Spectrum
from kpfcp_core.errors import InputError

FRAME = 512
HOP = 128
BINS = FRAME // 2 + 1
OVERLAP = FRAME - HOP
WINDOW = np.sin(np.pi * np.arange(FRAME) / FRAME).astype(np.float32)
_SYNTHESIS_WINDOW = WINDOW * np.float32(2 * HOP / FRAME)


class StftAnalyser:
    """Turns samples into frames. The first frame ends with the first hop; zeros precede it."""

    def __init__(self) -> None:
        self._pending = np.zeros(OVERLAP, np.float32)

    def process(self, samples: Samples) -> Spectrum:
        """Take (samples,) of any length, and return a complex64 frame for each complete hop."""
        joined = np.concatenate([self._pending, samples], dtype=np.float32)
        count = (len(joined) - OVERLAP) // HOP
        self._pending = joined[count * HOP :]
        if not count:
            return np.empty((0, BINS), np.complex64)
        frames = np.ndarray((count, FRAME), np.float32, joined, 0, (4 * HOP, 4))
        return np.fft.rfft(frames * WINDOW.astype(np.float64)).astype(np.complex64)


class StftSynthesiser:
    """Overlap-adds frames. Its output is aligned with the analyser's input."""

    def __init__(self) -> None:
        self._tail = np.zeros((OVERLAP // HOP, HOP), np.float32)
        self._lead_in = OVERLAP

    def process(self, spectrum: Spectrum) -> Samples:
        """Take (frames, bins), and return the samples that no later frame overlaps."""
        count, parts = len(spectrum), FRAME // HOP
        frames = np.fft.irfft(spectrum.astype(np.complex128), FRAME).astype(np.float32)
        pieces = (frames * _SYNTHESIS_WINDOW).reshape(count, parts, HOP)
        hops = np.concatenate([self._tail, np.zeros((count, HOP), np.float32)])
        for part in reversed(range(parts)):  # oldest frame first, however frames are chunked
            hops[part : part + count] += pieces[:, part]
        self._tail = hops[count:]
        skip = min(self._lead_in, count * HOP)
        self._lead_in -= skip
        return hops[:count].reshape(-1)[skip:]


def stft(samples: Samples) -> Spectrum:
    """Return every frame that overlaps float (samples,), as complex64 (frames, 257).

    Frames are 512 samples long and 128 apart, which suits the filters' defaults at 16 kHz.
    """
    samples = np.asarray(samples)
    if samples.ndim != 1 or samples.dtype.kind != "f":
        raise InputError(
            f"stft takes one channel of floats, (samples,); got {samples.dtype} {samples.shape}"
        )
    return StftAnalyser().process(np.pad(samples, (0, OVERLAP + -len(samples) % HOP)))


def istft(spectrum: Spectrum, length: int | None = None) -> Samples:
    """Invert `stft`, and return float32 (samples,), aligned with its input.

    Args:
        length: the number of samples that `stft` got. By default, up to 127 more are returned.
    """
    spectrum = np.asarray(spectrum)
    if spectrum.ndim != 2 or spectrum.shape[1] != BINS:
        raise InputError(f"istft takes (frames, {BINS}); got the shape {spectrum.shape}")
    samples = StftSynthesiser().process(spectrum)
    if length is not None and not 0 <= length <= len(samples):
        raise InputError(f"{len(spectrum)} frames hold {len(samples)} samples, not {length}")
    return samples[:length]
