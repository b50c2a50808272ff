"""Short-time objective intelligibility (Taal et al., 2011)."""

from __future__ import annotations

import warnings
from typing import Any

from kpfcp_core.arrays import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.pair import over_channels
from kpfcp_core.settings import SAMPLE_RATE


def stoi(reference: Any, estimate: Any, sample_rate: int) -> float:
    """From 0 to 1."""
    return over_channels(_score, reference, estimate, sample_rate, SAMPLE_RATE)


def _score(reference: Samples, estimate: Samples) -> float:
    import pystoi

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Not enough STFT frames")  # it would return 1e-5
        try:
            if len(reference) > 0.3 * SAMPLE_RATE:
                return float(pystoi.stoi(reference, estimate, SAMPLE_RATE))
        except RuntimeWarning:
            pass
    raise InputError("less than 0.4 s of speech")
