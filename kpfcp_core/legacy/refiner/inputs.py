"""What the refiner sees: features, and the spectra that it may mix."""

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.power import power
from kpfcp_core.dsp.stft import BINS

FEATURES = 12
_FLOOR = 1e-7  # 70 dB under the level
_PHASE_ADVANCE = np.array([1, 1j, -1, -1j], np.complex64)[np.arange(BINS) % 4]
"""A steady tone at each bin's centre advances by this phase in one hop."""


class RefinerInputs:
    def __init__(self) -> None:
        self._last = np.zeros((1, BINS), np.complex64)

    def extract(
        self, mixture: Spectrum, direct: Spectrum, filtered: Spectrum, level: RealArray
    ) -> tuple[RealArray, RealArray]:
        """Return features (frames, bins, 12), free of level and phase, and 9 planes to mix."""
        earlier = np.concatenate([self._last, mixture[:-1]]) * _PHASE_ADVANCE
        self._last = mixture[-1:]
        below = np.concatenate([mixture[:, :1], mixture[:, :-1]], axis=1)
        scale = np.square(level)[:, None]
        floor = _FLOOR * scale
        conjugate, mixture_power = mixture.conj(), power(mixture) + floor
        direct_power, filtered_power = power(direct), power(filtered)

        planes = np.empty((FEATURES, *mixture.shape), np.float32)
        for k, its_power in enumerate([mixture_power, direct_power, filtered_power]):
            planes[k] = 0.25 * np.log((its_power + floor) / scale) + 1.5
        others = [direct, filtered, earlier, below]
        powers = [direct_power, filtered_power, power(earlier), power(below)]
        for k, (other, its_power) in enumerate(zip(others, powers, strict=True)):
            product, norm = other * conjugate, 2 / (mixture_power + its_power)
            planes[3 + 2 * k], planes[4 + 2 * k] = product.real * norm, product.imag * norm
        planes[11] = mask = np.minimum(np.sqrt(direct_power / mixture_power), 1.5) + 0.02

        spectra = [direct * (1 / mask), mixture, filtered - mixture, earlier]
        candidates = np.stack([mask, *(part for x in spectra for part in (x.real, x.imag))])
        return np.ascontiguousarray(planes.transpose(1, 2, 0)), candidates
