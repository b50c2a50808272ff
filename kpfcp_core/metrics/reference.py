"""What the scores against a reference share: their checks, their meter, and scores over time."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.checks import as_float, check_rate
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.scorer import Column, Context, Meter, Need, Scorer

Metric = Callable[[Any, Any, int], float]


class _ReferenceMeter(Meter):
    def __init__(self, metric: Metric, rate: int) -> None:
        self._metric, self.rate = metric, rate

    def read(self, column: str, context: Context) -> float:
        return self._metric(context.reference, context.estimate, self.rate)


def make_reference_scorer(metric: Metric, column: Column, library: str = "numpy") -> Scorer:
    """Turn a function of `(reference, estimate, sample_rate)` into a scorer with one column."""
    warm_up = partial(import_module, library)
    return Scorer((column,), partial(_ReferenceMeter, metric), Need.REFERENCE, warm_up=warm_up)


def average_channels(
    score: Callable[[Samples, Samples], float], reference: Any, estimate: Any, rate: int, at: int
) -> float:
    """Resample to the rate `at`, and average the scores of the channels that have a reference."""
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


def score_each_second(scorer: Scorer, column: str, whole: Context, rate: int) -> list[float | None]:
    """Score each whole second, and average it with those neighbours that have a score."""
    scores: list[float | None] = []
    for end in range(rate, len(whole.reference) + 1, rate):
        context = Context(whole.reference[end - rate : end], whole.estimate[end - rate : end])
        try:
            scores.append(scorer.make_meter(rate).read(column, context))
        except InputError:
            scores.append(None)
    near = ([x for x in scores[max(i - 1, 0) : i + 2] if x is not None] for i in range(len(scores)))
    return [sum(window) / len(window) if window else None for window in near]
