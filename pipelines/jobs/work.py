"""`kpfcp work` does one task's share of the plan that `--plan-only` saved."""

import os
from collections.abc import Iterable

import click
import numpy as np

from kpfcp_core.errors import InputError
from pipelines.array_task import ArrayTask
from pipelines.executors.local import LocalExecutor, balance_shards
from pipelines.job import run_shards
from pipelines.job_options import JobOptions
from pipelines.jobs.status import read_status
from pipelines.planning import Plan, Work, output_folder, saved_plan
from pipelines.planning.planned_code import check_code_is_named
from pipelines.planning.summary import Summary, format_count
from transforms import storage
from transforms.corpora.export.dataset_card import write_card
from transforms.output import ownership
from transforms.storage.dataset import Dataset
from transforms.storage.locations import require_clients


def work(options: JobOptions, task: ArrayTask, user_code: Iterable[str] = ()) -> int:
    """Do what is left of a task's share, and return the exit status.

    `user_code` names the user's Python that the plan may run. An input that fails does not fail
    the task, since a scheduler would retry it to no purpose.
    """
    dataset = Dataset(output_folder.get_output_url(options))
    dataset.require_run()
    with ownership.lock(dataset, shared=True):
        saved = saved_plan.read_plan(dataset)
        if saved_plan.read_plan_id(dataset) != saved.id:
            outdated = saved_plan.describe_outdated(dataset)
            if not read_status(dataset).is_finished:
                raise InputError(f"{outdated}. {saved_plan.PLAN_AGAIN}")
            click.echo(f"Nothing to do: {outdated}, and finished it.")
            return 0
        check_code_is_named(saved.chain, user_code)
        chain, pending = saved_plan.rebuild_job(dataset, saved)
        share = _choose_share(pending, task)
        click.echo(f"Task {task} has {len(share)} of {format_count(len(pending), 'shard')}.")
        plan = _leave_out_done(dataset, share)
        executor = LocalExecutor(options)
        if plan.pending:
            executor.check_urls([dataset.url])
            _check_inputs(saved.sample_inputs)
        run_shards(executor, chain, plan)
        if pending.keys() <= set(dataset.list_shards("done")):
            write_card(dataset)  # again, or this task's card may replace the last task's newer one
        summary = plan.summarise(dataset)
    if share:
        click.echo(summary)
    return 1 if summary.refused else 0


def _choose_share(pending: dict[str, Work], task: ArrayTask) -> dict[str, Work]:
    """Return a task's shards. They depend only on the plan, and never on what is done so far."""
    costs = {shard: work.cost_s for shard, work in pending.items()}
    queues = balance_shards(costs, min(task.total, len(costs)))
    return {x: pending[x] for x in queues[task.number]} if task.number < len(queues) else {}


def _leave_out_done(dataset: Dataset, share: dict[str, Work]) -> Plan:
    done = set(dataset.list_shards("done"))
    summary = Summary(dataset.url, sum(work.count for work in share.values()))
    plan = Plan(summary, np.zeros(0, bool), {x: share[x] for x in share if x not in done})
    for shard in sorted(done.intersection(share)):
        summary.add(share[shard].select(dataset.read_marker(shard)), now=False)
    return plan


def _check_inputs(urls: list[str]) -> None:
    """Stop a task that lacks the inputs' disk, or it would record its whole share as failures."""
    require_clients(urls)
    for path in filter(storage.is_local, urls):
        if not (os.path.exists(path) or storage.list_names(os.path.dirname(path))):
            raise InputError(
                f"this task cannot reach the input {path}: mount it at that path. "
                "If its folder is gone for good, plan again"
            )
