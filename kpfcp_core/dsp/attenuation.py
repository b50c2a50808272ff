"""A limit on how far a method turns anything down."""

import numpy as np

from kpfcp_core.array_types import Samples, Spectrum
from kpfcp_core.dsp.fifo import Fifo
from kpfcp_core.dsp.power import power
from kpfcp_core.dsp.stft import FRAME, StftAnalyser, StftSynthesiser


def limit_attenuation(enhanced: Spectrum, mixture: Spectrum, limit_db: float) -> Spectrum:
    """Mix the input back, and top up any bin where the two would cancel.

    What is kept is in phase with the input, so overlap-adding cannot undo it.
    """
    min_gain = np.float32(10 ** (-limit_db / 20))
    opposed = np.maximum(-(enhanced * mixture.conj()).real, 0) / (
        power(mixture) + np.float32(1e-30)
    )
    return min_gain * mixture + (1 - min_gain) * (enhanced + opposed * mixture)


class AttenuationLimiter:
    """Applies `limit_attenuation` to one channel's waveform, with one STFT frame of latency."""

    def __init__(self, limit_db: float) -> None:
        self._limit_db, self._input, self._owed = limit_db, Fifo(), 0
        self._analysers, self._synthesiser = (StftAnalyser(), StftAnalyser()), StftSynthesiser()

    def add_input(self, samples: Samples) -> None:
        self._input.put(samples)
        self._owed += len(samples)

    def process(self, samples: Samples, last: bool) -> Samples:
        """Take the method's next output, and return the limited samples that are ready."""
        pairs = zip(self._analysers, (samples, self._input.take(len(samples))), strict=True)
        enhanced, mixture = (stft.process(np.pad(x, (0, FRAME * last))) for stft, x in pairs)
        limited = limit_attenuation(enhanced, mixture, self._limit_db)
        out = self._synthesiser.process(limited)[: self._owed]
        self._owed -= len(out)
        return out
