"""Scale-invariant signal-to-distortion ratio (Le Roux et al., 2019)."""

from __future__ import annotations

from typing import Any

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.metrics.pair import over_channels

_LIMIT = 1e-10


def si_sdr(reference: Any, estimate: Any, sample_rate: int) -> float:
    """In dB, within +-100."""
    return over_channels(_score, reference, estimate, sample_rate, sample_rate)


def _score(reference: Samples, estimate: Samples) -> float:
    target = reference * (estimate @ reference / (reference @ reference))
    signal, distortion = np.square(target).sum(), np.square(estimate - target).sum()
    return float(10 * np.log10(max(signal, _LIMIT * distortion) / max(distortion, _LIMIT * signal)))
