"""Declares the command `kpfcp stream`."""

import click

from kpfcp_core.settings import SAMPLE_RATE
from pipelines.cli import options
from pipelines.cli.options.model import model_options
from pipelines.job_options import ModelOptions


@click.command("stream")
@click.option("--rate", default=SAMPLE_RATE, metavar="HZ", help="The sample rate, in and out.")
@click.option("--channels", default=1, help="The number of interleaved channels.")
@options.method
@options.array
@options.channel
@model_options
def command(
    rate: int,
    channels: int,
    method: str | None,
    array: bool,
    channel: int | None,
    model: ModelOptions,
) -> None:
    """Dereverberate 16-bit PCM, from standard input to standard output."""
    from pipelines.jobs.stream import stream

    stream(model.for_array(array), method, rate, channels, channel)
