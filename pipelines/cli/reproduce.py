"""Declares the command `kpfcp reproduce`."""

import click

from pipelines.cli import options
from pipelines.cli.options.job import JobCommand, job_options
from pipelines.cli.options.model import model_options
from pipelines.job_options import JobOptions, ModelOptions


@click.command("reproduce", cls=JobCommand)
@click.argument("clean", nargs=-1, required=True)
@options.output("The folder for the datasets and the report.")
@options.seed
@options.takes
@options.no_audio
@model_options
@job_options
def command(
    clean: tuple[str, ...],
    seed: int,
    takes: int,
    no_audio: bool,
    model: ModelOptions,
    job: JobOptions,
) -> int:
    """Run the paper's experiments on clean speech."""
    from pipelines.jobs.reproduce import run_experiments
    from pipelines.report import report

    status = run_experiments(list(clean), job, model, seed, takes, not no_audio)
    if status is not None:
        report(job.output)
    return status or 0
