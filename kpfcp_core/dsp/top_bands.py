"""Splits what 16 kHz cannot hold into bands, and gives each band a gain in every frame.

The frames are at the recording's own rate, about 16 ms long and 8 ms apart, with sine windows.
Frame `i` is centred on the sample `i * hop`.
"""

import functools
from dataclasses import dataclass

import numpy as np

from kpfcp_core.array_types import RealArray, Samples, Spectrum
from kpfcp_core.dsp.live_resampler import LiveResampler
from kpfcp_core.dsp.stft import HOP
from kpfcp_core.settings import SAMPLE_RATE

CENTRES_HZ = (7600, 8600, 9800, 11200, 12800, 14800, 17200, 20000, 23000)
"""The bands are triangles between these. The last that a rate can hold reaches to its end."""
_LOWEST_HZ = 7200  # Under this, the resampler to 16 kHz loses nothing.


@dataclass(frozen=True, eq=False)
class TopBands:
    """The frames and bands of one sample rate. `design_top_bands` makes them."""

    hop: int
    window: RealArray
    first_bin: int
    """Only the bins from this one on are kept."""
    pooling: RealArray
    """This matrix averages the squared real and imaginary parts of those bins, into bands."""
    spreading: RealArray
    """This one interpolates the bands' gains, and leaves out what 16 kHz holds of each bin."""

    def analyse(self, samples: Samples) -> Spectrum:
        """Return the bins from `first_bin` on, of each whole frame in float32 (samples,)."""
        hops = samples[: len(samples) // self.hop * self.hop].reshape(-1, self.hop)
        frames = np.concatenate([hops[:-1], hops[1:]], 1)
        frames *= self.window
        return np.fft.rfft(frames)[:, self.first_bin :].astype(np.complex64)

    def measure(self, spectrum: Spectrum) -> RealArray:
        """Return the power (frames, bands), on the scale of the STFT at 16 kHz."""
        return np.square(spectrum.view(np.float32)) @ self.pooling

    def synthesise(self, spectrum: Spectrum, gains: RealArray) -> RealArray:
        """Apply gains (frames, bands), and return (frames, 2, hop) samples, for overlap-adding."""
        whole = np.zeros((len(spectrum), self.hop + 1), np.complex64)
        np.multiply(spectrum, gains @ self.spreading, out=whole[:, self.first_bin :])
        frames = np.fft.irfft(whole).astype(np.float32, copy=False)
        frames *= self.window
        return frames.reshape(-1, 2, self.hop)


@functools.lru_cache(maxsize=8)
def design_top_bands(rate: int) -> TopBands:
    """Lay out the frames and bands for a rate above 16 kHz."""
    fast_sizes = (2**a * 3**b * 5**c for a in range(13) for b in range(8) for c in range(6))
    hop = min(fast_sizes, key=lambda size: abs(size - rate * HOP / SAMPLE_RATE))
    hz = np.fft.rfftfreq(2 * hop, 1 / rate)
    first_bin = int(np.searchsorted(hz, _LOWEST_HZ))
    centres = [centre for centre in CENTRES_HZ if centre < rate / 2]
    triangles = np.array([np.interp(hz[first_bin:], centres, x) for x in np.eye(len(centres))])
    scale = SAMPLE_RATE * 2 * HOP / (rate * hop)  # each is a rate times its window's energy
    pooling = scale * (triangles / triangles.sum(1, keepdims=True)).T
    spreading = triangles * (1 - _measure_round_trip(rate, hz[first_bin:]))
    window = np.sin(np.pi * (np.arange(2 * hop) + 0.5) / (2 * hop))
    return TopBands(
        hop,
        window.astype(np.float32),
        first_bin,
        pooling.repeat(2, 0).astype(np.float32),
        spreading.astype(np.float32),
    )


def _measure_round_trip(rate: int, hz: RealArray) -> RealArray:
    """Measure the gain of resampling to 16 kHz and back, at each frequency."""
    pulse = np.zeros(rate // 8, np.float32)
    pulse[len(pulse) // 2] = 1
    low = LiveResampler(rate, SAMPLE_RATE).resample_chunk(pulse, last=True)
    back = LiveResampler(SAMPLE_RATE, rate).resample_chunk(low, last=True)
    return np.interp(hz, np.fft.rfftfreq(len(back), 1 / rate), np.abs(np.fft.rfft(back)))
