"""The checks and conversions that every metric begins with."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.checks import as_float, check_rate
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError

Metric = Callable[[Any, Any, int], float]


def over_channels(
    score: Callable[[Samples, Samples], float], reference: Any, estimate: Any, rate: int, at: int
) -> float:
    """The mean score, at the rate `at`, of the channels whose reference is not silent."""
    rate, signals = check_rate(rate), [as_float(reference), as_float(estimate)]
    references, estimates = (x[None] if x.ndim == 1 else x.T for x in signals)
    if references.shape != estimates.shape:
        raise InputError(f"the shapes differ: {signals[0].shape} and {signals[1].shape}")
    scores = []
    for pair in zip(references, estimates, strict=True):
        if not pair[0].any():
            continue
        if not pair[1].any():
            raise InputError("the estimate is silent")
        scores.append(score(*(resample(x.astype(np.float64), rate, at) for x in pair)))
    if not scores:
        raise InputError("the reference is silent")
    if not np.isfinite(scores).all():
        raise InputError("the score is not a number")
    return float(np.mean(scores))
