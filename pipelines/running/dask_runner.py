"""Beam's Dask runner, less a leak that would hold every shard's audio until the job ends."""

from __future__ import annotations

from typing import Any

from apache_beam.runners.dask import transform_evaluator
from apache_beam.runners.dask.dask_runner import DaskRunner

_beams_own = transform_evaluator.apply_dofn_to_bundle


def dask_runner() -> Any:
    transform_evaluator.apply_dofn_to_bundle = apply_and_release
    return DaskRunner()


def apply_and_release(items: Any, arguments: Any, options: Any, receivers: Any) -> Any:
    """Beam leaves a DoFn's outputs in `receivers`, and a worker keeps those with the task."""
    try:
        return _beams_own(items, arguments, options, receivers)
    finally:
        receivers.values.clear()
