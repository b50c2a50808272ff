"""The power of a spectrum."""

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum

MIN_POWER = 1e-20
"""This is the least power to divide by, since digital silence has none."""


def power(spectrum: Spectrum) -> RealArray:
    return np.square(spectrum.real) + np.square(spectrum.imag)
