"""The power of a spectrum."""

from __future__ import annotations

import numpy as np

from kpfcp_core.arrays import Real, Spectrum

MIN_POWER = 1e-20
"""This is the least power to divide by, since digital silence has none."""


def power(spectrum: Spectrum) -> Real:
    return np.square(spectrum.real) + np.square(spectrum.imag)
