"""A limit on how far a method turns anything down."""

from __future__ import annotations

import numpy as np

from kpfcp_core.arrays import Spectrum
from kpfcp_core.dsp.power import power


def limit_attenuation(dried: Spectrum, mixture: Spectrum, limit_db: float) -> Spectrum:
    """Mixes the input back, and tops up any bin where the two would cancel.

    What is kept is in phase with the input, so overlap-adding cannot undo it.
    """
    least = np.float32(10 ** (-limit_db / 20))
    against = np.maximum(-(dried * mixture.conj()).real, 0) / (power(mixture) + np.float32(1e-30))
    return least * mixture + (1 - least) * (dried + against * mixture)
