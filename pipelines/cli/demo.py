"""Declares the command `kpfcp demo`."""

import click

from pipelines.cli.options.job import JobCommand, job_options
from pipelines.job_options import JobOptions


@click.command("demo", cls=JobCommand)
@click.option("-o", "--output", default="kpfcp-demo", metavar="OUT", help="The folder to fill.")
@job_options
def command(job: JobOptions) -> int:
    """Run the whole chain on bundled speech."""
    from pipelines.jobs.demo import demo

    return demo(job)
