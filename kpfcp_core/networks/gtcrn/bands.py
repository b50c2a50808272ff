"""Builds the fixed ERB filter bank that merges bins 65 to 256 into 64 bands."""

import numpy as np

from kpfcp_core.array_types import RealArray
from kpfcp_core.dsp.stft import BINS, FRAME
from kpfcp_core.settings import SAMPLE_RATE

_UNMERGED_BINS = 65
_BANDS = 129


def build_band_matrix() -> RealArray:
    """Return the (129 bands, 257 bins) matrix that merges bins. Its transpose splits bands."""
    hz_per_bin = SAMPLE_RATE / FRAME
    low, high = np.log10(1 + 0.00437 * hz_per_bin * np.array([_UNMERGED_BINS, BINS - 1]))
    centres_hz = (10 ** np.linspace(low, high, _BANDS - _UNMERGED_BINS) - 1) / 0.00437
    centres = np.concatenate([np.arange(_UNMERGED_BINS), np.round(centres_hz / hz_per_bin)])
    return np.array(
        [np.interp(np.arange(BINS), centres, row) for row in np.eye(_BANDS)], np.float32
    )
