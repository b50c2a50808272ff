"""`kpfcp survey`."""

from __future__ import annotations

import click

from pipelines.cli import options
from pipelines.cli.options.job import JobCommand, finish, launch_options
from pipelines.job_options import JobOptions


@click.command("survey", cls=JobCommand)
@click.argument("inputs", nargs=-1, required=True)
@options.output("The dataset's folder.")
@options.channel
@launch_options
def command(inputs: tuple[str, ...], channel: int | None, launch: JobOptions) -> int:
    """Estimate each recording's room, noise and level. No audio is written.

    INPUTS are as for `dereverb`, which also takes the table, or any rows of it.
    """
    from pipelines.jobs.survey import survey
    from pipelines.report.headline import print_headline

    summary = survey(list(inputs), launch, channel)
    status = finish(summary)
    if summary:
        print_headline(summary.url)
    return status
