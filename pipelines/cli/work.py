"""Declares the command `kpfcp work`."""

import click

from pipelines.array_task import ArrayTask
from pipelines.cli.options.job import ResumableCommand, verbose, workers
from pipelines.job_options import JobOptions


@click.command("work", cls=ResumableCommand)
@click.argument("dataset", metavar="OUT")
@click.option(
    "--task",
    metavar="I/N",
    help="Do share I of N, counting from 0.  [default: from Slurm's array, or else 0/1]",
)
@click.option(
    "--allow",
    "--method",
    "--methods",
    "--estimator",
    "--scorer",
    "user_code",
    multiple=True,
    metavar="python:MODULE:NAME",
    help="Let the plan run this Python of yours. It changes no setting.",
)
@workers
@verbose
def command(
    dataset: str, task: str | None, user_code: tuple[str, ...], workers: int | None, verbose: bool
) -> int:
    """Do one task's share of a job array.

    OUT is the output of a job that was given --plan-only. A task may be killed, requeued or run
    twice. It exits with 0 once its share is finished, even if some inputs failed.
    """
    array_task = ArrayTask.from_environment() if task is None else ArrayTask.parse(task)
    from pipelines.jobs.work import work

    return work(JobOptions(dataset, workers, verbose=verbose), array_task, user_code)
