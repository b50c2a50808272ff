"""Scale-invariant signal-to-distortion ratio (Le Roux et al., 2019)."""

from typing import Any

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.metrics.reference import average_channels, make_reference_scorer
from kpfcp_core.metrics.scorer import Column

_LIMIT = 1e-10


def si_sdr(reference: Any, estimate: Any, sample_rate: int) -> float:
    """Return SI-SDR, from -100 to 100 dB."""
    return average_channels(_score_channel, reference, estimate, sample_rate, sample_rate)


def _score_channel(reference: Samples, estimate: Samples) -> float:
    target = reference * (estimate @ reference / (reference @ reference))
    signal, distortion = np.square(target).sum(), np.square(estimate - target).sum()
    return float(10 * np.log10(max(signal, _LIMIT * distortion) / max(distortion, _LIMIT * signal)))


SI_SDR = make_reference_scorer(si_sdr, Column("si_sdr_db", "SI-SDR", "dB"))
