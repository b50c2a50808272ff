"""Declares the command `kpfcp survey`."""

import click

from pipelines.cli import options
from pipelines.cli.options.job import JobCommand, job_options, print_summary
from pipelines.job_options import JobOptions


@click.command("survey", cls=JobCommand)
@click.argument("inputs", nargs=-1, required=True)
@options.output("The dataset's folder.")
@options.channel
@job_options
def command(inputs: tuple[str, ...], channel: int | None, job: JobOptions) -> int:
    """Estimate each recording's room, noise and level. No audio is written.

    INPUTS are as for `dereverb`, which also takes the table, or any rows of it.
    """
    from pipelines.jobs.survey import survey
    from pipelines.report.headline import print_headline

    return print_summary(survey(list(inputs), job, channel), print_headline)
