"""Scores over time, as in the paper: one a second, smoothed over three."""

from __future__ import annotations

from kpfcp_core.arrays import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.pair import Metric


def segmental(
    metric: Metric, reference: Samples, estimate: Samples, rate: int
) -> list[float | None]:
    """For each whole second, the mean score of it and its neighbours; None if none has a score."""
    scores: list[float | None] = []
    for end in range(rate, len(reference) + 1, rate):
        try:
            scores.append(metric(reference[end - rate : end], estimate[end - rate : end], rate))
        except InputError:
            scores.append(None)
    near = ([x for x in scores[max(i - 1, 0) : i + 2] if x is not None] for i in range(len(scores)))
    return [sum(window) / len(window) if window else None for window in near]
