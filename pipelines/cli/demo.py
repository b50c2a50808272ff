"""`kpfcp demo`."""

from __future__ import annotations

import click

from pipelines.cli.options.job import JobCommand, launch_options
from pipelines.job_options import JobOptions


@click.command("demo", cls=JobCommand)
@click.option("-o", "--output", default="kpfcp-demo", metavar="OUT", help="The folder to fill.")
@launch_options
def command(launch: JobOptions) -> int:
    """Run the whole chain on bundled speech."""
    from pipelines.jobs.demo import demo

    return demo(launch)
