"""Which shards there are, and which are still to do. Planning never touches a row.

An id keeps its shard for good, and later inputs get shards of their own. To have an item done
again, its shard is reopened; the worker then replaces its rows, if it can make new ones.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pipelines.launch import Launch
from pipelines.running.planning.earlier import review
from pipelines.running.planning.fresh import add_shards
from pipelines.running.planning.inputs import Inputs
from pipelines.running.planning.plan import Plan, Planning, Work
from pipelines.running.summary import Summary
from transforms.storage.dataset import Dataset

__all__ = ["Inputs", "Plan", "Work", "make_plan"]


def make_plan(
    dataset: Dataset,
    inputs: Inputs,
    launch: Launch,
    earlier: list[str],
    show: Callable[[str], None] = lambda _: None,
) -> Plan:
    """`earlier` names the dataset's shards. For a dry run, nothing is written."""
    plan = Plan(Summary(dataset.url, len(inputs)), np.zeros(len(inputs), bool))
    planning = Planning(dataset, inputs, launch, plan, show)
    fresh = review(planning, earlier)
    add_shards(planning, fresh, int(earlier[-1].partition("-")[0]) + 1 if earlier else 0)
    return plan
