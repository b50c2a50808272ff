"""Short-time objective intelligibility (Taal et al., 2011)."""

import warnings
from typing import Any

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.reference import average_channels, make_reference_scorer
from kpfcp_core.metrics.scorer import Column
from kpfcp_core.settings import SAMPLE_RATE


def stoi(reference: Any, estimate: Any, sample_rate: int) -> float:
    """Return STOI, from 0 to 1."""
    return average_channels(_score_channel, reference, estimate, sample_rate, SAMPLE_RATE)


def _score_channel(reference: Samples, estimate: Samples) -> float:
    import pystoi

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Not enough STFT frames")  # it would return 1e-5
        try:
            if len(reference) > 0.3 * SAMPLE_RATE:
                return float(pystoi.stoi(reference, estimate, SAMPLE_RATE))
        except RuntimeWarning:
            pass
    raise InputError("less than 0.4 s of speech")


STOI = make_reference_scorer(stoi, Column("stoi", "STOI", digits=3), library="pystoi")
