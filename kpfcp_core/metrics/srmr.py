"""SRMR, the speech-to-reverberation modulation energy ratio (Falk, Zheng and Chan, 2010).

It is the original measure, with no normalisation, as the REVERB challenge used it.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Scorer
from kpfcp_core.settings import SAMPLE_RATE

_EAR_Q, _MIN_ERB_HZ = 9.26449, 24.7
_CORNER_HZ = _EAR_Q * _MIN_ERB_HZ
_CENTRES_HZ = np.geomspace(125 + _CORNER_HZ, 8000 + _CORNER_HZ, 24)[:-1] - _CORNER_HZ
_ERBS_HZ = _CENTRES_HZ / _EAR_Q + _MIN_ERB_HZ
_MODULATIONS_HZ, _Q = np.geomspace(4, 128, 8), 2
_SPEECH_BANDS = 4

_DECIMATION = 4  # the envelopes hold little above 2 kHz
_ENVELOPE_RATE = SAMPLE_RATE // _DECIMATION
_FRAME, _HOP = round(0.256 * _ENVELOPE_RATE), round(0.064 * _ENVELOPE_RATE)
_RINGING = SAMPLE_RATE // 10


class SrmrMeter(Meter):
    """Divides the slow modulations, which are speech, by the fast ones that a room adds."""

    def __init__(self, rate: int) -> None:
        self._energy = np.zeros((len(_CENTRES_HZ), len(_MODULATIONS_HZ)))
        self._long_enough = False

    def add(self, chunk: Chunk) -> None:
        audio = chunk.loudest_16k
        count = len(audio) // _DECIMATION
        if count < _FRAME:
            return
        self._long_enough = True
        weights, window = np.zeros(count), np.square(scipy.signal.get_window("hamming", _FRAME))
        for start in range(0, count - _FRAME + 1, _HOP):
            weights[start : start + _FRAME] += window
        envelopes = np.stack([envelope[:count] for envelope in _compute_envelopes(audio)])
        for band, hz in enumerate(_MODULATIONS_HZ):
            w = np.tan(np.pi * hz / _ENVELOPE_RATE)
            poles = [1 + w / _Q + w**2, 2 * w**2 - 2, 1 - w / _Q + w**2]
            modulation = scipy.signal.lfilter([w / _Q, 0, -w / _Q], poles, envelopes)
            self._energy[:, band] += np.square(modulation) @ weights

    def read(self, column: str, context: Context) -> float:
        if not self._long_enough:
            raise InputError("it is shorter than 0.26 s")
        if not self._energy.any():
            raise InputError("it is silent")
        # A cochlear filter passes no modulation faster than it is wide.
        shares = self._energy.sum(axis=1).cumsum() / self._energy.sum()
        width_hz = _ERBS_HZ[np.argmax(shares > 0.9)]
        passed = np.count_nonzero(width_hz > _MODULATIONS_HZ * (1 - 1 / (2 * _Q)))
        by_band = self._energy.sum(axis=0)
        return float(by_band[:_SPEECH_BANDS].sum() / by_band[_SPEECH_BANDS:passed].sum())


def _compute_envelopes(audio: Samples) -> Iterator[RealArray]:
    """Yield the decimated Hilbert envelope of each fourth-order gammatone filter's output."""
    count = scipy.fft.next_fast_len((len(audio) + _RINGING) // _DECIMATION)
    length = count * _DECIMATION
    spectrum = scipy.fft.rfft(audio.astype(np.float32), length)[:-1]
    delays = np.exp(-2j * np.pi * np.arange(len(spectrum)) / length).astype(np.complex64)
    for centre_hz, erb_hz in zip(_CENTRES_HZ, _ERBS_HZ, strict=True):
        pole = complex(np.exp(2 * np.pi * (1j * centre_hz - 1.019 * erb_hz) / SAMPLE_RATE))
        gain = abs(_evaluate_gammatone(pole, np.array(abs(pole) / pole)))
        band = spectrum * _evaluate_gammatone(pole, delays)
        folded = band.reshape(-1, count).sum(axis=0)  # folding a spectrum decimates its signal
        yield np.abs(scipy.fft.ifft(folded)) / gain


def _evaluate_gammatone(pole: complex, delays: RealArray) -> RealArray:
    upper, lower = (np.square(np.square(1 - x * delays)) for x in (pole, pole.conjugate()))
    return 1 / upper + 1 / lower


SRMR = Scorer((Column("srmr", "SRMR"),), SrmrMeter)
