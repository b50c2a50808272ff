"""Deciding which shards there are, and which are still to do. Only `--prune` touches a row here.

An id keeps its shard for good, and later inputs get shards of their own. To have an item done
again, its shard is reopened; the worker then replaces its rows, if it can make new ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from pipelines.job_options import JobOptions
from pipelines.planning.inputs import Inputs
from pipelines.planning.new_shards import add_shards
from pipelines.planning.outputs import Outputs
from pipelines.planning.plan import Plan, Planning, Work
from pipelines.planning.reconcile import reconcile
from pipelines.planning.removed import Scope
from pipelines.planning.summary import Summary
from transforms.storage.dataset import Dataset

__all__ = ["Inputs", "Outputs", "Plan", "Work", "make_plan"]


def make_plan(
    dataset: Dataset,
    inputs: Inputs,
    launch: JobOptions,
    earlier: list[str],
    show: Callable[[str], None] = lambda _: None,
    *,
    outputs: Outputs | None = None,
    arguments: Iterable[str] = (),
) -> Plan:
    """Plan the work, and store the plan unless this is a dry run.

    `earlier` names the dataset's shards, and `arguments` the URLs that the inputs were read from.
    """
    summary = Summary(dataset.url, len(inputs), pruning=launch.prune)
    plan, scope = Plan(summary, np.zeros(len(inputs), bool)), Scope(arguments, inputs.origins)
    planning = Planning(dataset, inputs, launch, plan, show, outputs or Outputs(dataset), scope)
    fresh = reconcile(planning, earlier)
    add_shards(planning, fresh, int(earlier[-1].partition("-")[0]) + 1 if earlier else 0)
    return plan
