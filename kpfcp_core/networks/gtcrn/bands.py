"""The fixed triangles that merge bins 65 to 256 into 64 bands."""

from __future__ import annotations

import numpy as np

from kpfcp_core.arrays import Real
from kpfcp_core.dsp.stft import BINS, FRAME
from kpfcp_core.settings import SAMPLE_RATE

KEPT_BINS = 65
BANDS = 129


def band_matrix() -> Real:
    """(129 bands, 257 bins). Merging multiplies by it, and splitting by its transpose."""
    hz_per_bin = SAMPLE_RATE / FRAME
    low, high = np.log10(1 + 0.00437 * hz_per_bin * np.array([KEPT_BINS, BINS - 1]))
    centres_hz = (10 ** np.linspace(low, high, BANDS - KEPT_BINS) - 1) / 0.00437
    centres = np.concatenate([np.arange(KEPT_BINS), np.round(centres_hz / hz_per_bin)])
    return np.array([np.interp(np.arange(BINS), centres, row) for row in np.eye(BANDS)], np.float32)
