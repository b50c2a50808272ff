"""The effective bandwidth, which reveals a telephone call or an upsampled file."""

import numpy as np
import scipy

from kpfcp_core.errors import InputError
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Scorer

_FRAME_S = 0.032
_RUMBLE_HZ = 150
_MIN_THRESHOLD, _MAX_THRESHOLD = 1e-6, 1e-3  # as shares of the peak's power
_DITHER = 10 * 2.0**-30 / 4  # 10 dB over the noise of dithered 16-bit samples


class BandwidthMeter(Meter):
    """Finds the highest frequency at which the mean spectrum is within 60 dB of its peak."""

    def __init__(self, rate: int) -> None:
        length = 2 * scipy.fft.next_fast_len(round(_FRAME_S * rate / 2), real=True)
        window = scipy.signal.get_window("blackmanharris", length)
        self._window = (window / np.linalg.norm(window)).astype(np.float32)
        self._hz = scipy.fft.rfftfreq(length, 1 / rate)
        self._power, self._frames = np.zeros(len(self._hz)), 0

    def add(self, chunk: Chunk) -> None:
        audio, length = chunk.audio, len(self._window)
        frames = audio[: len(audio) // length * length].T.reshape(-1, length)
        spectra = scipy.fft.rfft(frames * self._window)
        self._power += np.square(np.abs(spectra)).sum(axis=0, dtype=float)
        self._frames += len(frames)

    def read(self, column: str, context: Context) -> float:
        if not self._frames:
            raise InputError("it is shorter than a frame")
        power = self._power / self._frames
        peak = power[self._hz >= _RUMBLE_HZ].max()
        if not peak:
            raise InputError("it is silent")
        threshold = np.clip(_DITHER, _MIN_THRESHOLD * peak, _MAX_THRESHOLD * peak)
        return min(float(self._hz[power >= threshold].max()), context.written_rate / 2)


_COLUMN = Column("bandwidth_hz", "Bandwidth", "Hz", digits=0, minor=True)
BANDWIDTH = Scorer((_COLUMN,), BandwidthMeter, in_survey=True)
