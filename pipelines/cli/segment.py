"""Declares the command `kpfcp segment`."""

import math

import click

from kpfcp_core.settings import Range
from pipelines.cli import options
from pipelines.cli.options.job import JobCommand, job_options, print_summary
from pipelines.cli.options.parsed import RANGE
from pipelines.job_options import JobOptions


@click.command("segment", cls=JobCommand)
@click.argument("inputs", nargs=-1, required=True)
@options.output("The dataset's folder.")
@click.option(
    "--seconds",
    type=RANGE,
    default="3:20",
    metavar="MIN:MAX",
    help="The shortest and the longest segment.",
)
@options.channel
@job_options
def command(inputs: tuple[str, ...], seconds: Range, channel: int | None, job: JobOptions) -> int:
    """Find the speech in long recordings, and cut it in its pauses. No audio is written.

    INPUTS are as for `dereverb`. OUT/segments is a table of times, and every job takes OUT as
    its input.
    """
    if seconds[0] < 0 or not 1 <= seconds[1] < math.inf:
        message = "MIN must be at least 0 and MAX at least 1, as in 3:20"
        raise click.BadParameter(message, param_hint="--seconds")
    from pipelines.jobs.segment import print_segments, segment

    return print_summary(segment(list(inputs), job, seconds, channel), print_segments)
