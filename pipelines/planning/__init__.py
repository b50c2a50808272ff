"""Decides which shards a dataset has, and which are still to do. Only `--prune` touches a row here.

An id keeps its shard for good, and later inputs get shards of their own. To have an item done
again, its shard is reopened; the worker then replaces its rows, if it can make new ones.

- Before planning: `scan` finds the inputs, and `input_table` stores them by number. `job_urls` and
  `user_files` refuse a job that would harm a file. `transforms.output.ownership` locks, claims or
  clears the output. `scorer_selection` and `weight_copies` keep what a resumed dataset began with.
- `existing_shards` decides what to skip, retry, redo or prune. It asks `match_inputs` and
  `match_edited_rows` which input an item now is, `removed_inputs` why an item has none, and
  `deleted_outputs` whether its output is still there.
- `new_shards` groups the remaining inputs, and makes their ids unique.
- `plan` holds the result, which `summary` and `dry_run` put into words.
- With `--plan-only`, `saved_plan` stores it for the tasks of a job array, the steps as
  `chain_json`, and `next_steps` says how to go on. `planned_code` guards a user's Python in it.
"""

from collections.abc import Callable, Iterable

import numpy as np

from pipelines.job_options import JobOptions
from pipelines.planning.deleted_outputs import JobOutputs
from pipelines.planning.existing_shards import reconcile_shards
from pipelines.planning.input_table import InputTable
from pipelines.planning.new_shards import add_shards
from pipelines.planning.plan import Plan, Planning, Work
from pipelines.planning.removed_inputs import InputScope
from pipelines.planning.summary import Summary
from transforms.storage.dataset import Dataset

__all__ = ["InputTable", "JobOutputs", "Plan", "Work", "make_plan"]


def make_plan(
    dataset: Dataset,
    inputs: InputTable,
    options: JobOptions,
    shards: list[str],
    show: Callable[[str], None] = lambda _: None,
    *,
    outputs: JobOutputs | None = None,
    arguments: Iterable[str] = (),
) -> Plan:
    """Plan the work, and store the plan unless this is a dry run.

    `shards` are those that the dataset has, and `arguments` are the URLs that gave the inputs.
    """
    summary = Summary(dataset.url, len(inputs), pruning=options.prune)
    plan, scope = Plan(summary, np.zeros(len(inputs), bool)), InputScope(arguments, inputs.origins)
    planning = Planning(dataset, inputs, options, plan, show, outputs or JobOutputs(dataset), scope)
    new_inputs = reconcile_shards(planning, shards)
    add_shards(planning, new_inputs, int(shards[-1].partition("-")[0]) + 1 if shards else 0)
    return plan
