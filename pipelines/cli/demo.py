"""`kpfcp demo`."""

from __future__ import annotations

import click

from pipelines.cli.options.launch import JobCommand, launch_options
from pipelines.launch import Launch


@click.command("demo", cls=JobCommand)
@click.option("-o", "--output", default="kpfcp-demo", metavar="OUT", help="The folder to fill.")
@launch_options
def command(launch: Launch) -> int:
    """Run the whole chain on bundled speech."""
    from pipelines.demo import demo

    return demo(launch)
