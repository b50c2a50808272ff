"""Declares the command `kpfcp simulate`."""

from typing import Any, Literal

import click

from kpfcp_core.settings import MAX_RATE, MIN_RATE, SAMPLE_RATE, SimulationOptions
from pipelines.cli import options
from pipelines.cli.options.job import JobCommand, job_options, print_summary
from pipelines.cli.options.simulation import simulation_options
from pipelines.job_options import JobOptions


def _parse_rate(context: click.Context, option: click.Parameter, text: Any) -> object:
    if text in (None, "same"):
        return text
    return click.IntRange(MIN_RATE, MAX_RATE)(text, option, context)


@click.command("simulate", cls=JobCommand)
@click.argument("clean", nargs=-1, required=True)
@options.output("The dataset's folder.")
@simulation_options
@click.option(
    "--sample-rate",
    metavar="HZ|same",
    callback=_parse_rate,
    help=f"The mixtures' rate; same keeps each input's.  [default: {SAMPLE_RATE}]",
)
@options.flag("--no-reference", "Leave out the direct paths, which only scores need.")
@options.channel
@job_options
def command(
    clean: tuple[str, ...],
    simulation: SimulationOptions,
    sample_rate: int | Literal["same"] | None,
    no_reference: bool,
    channel: int | None,
    job: JobOptions,
) -> int:
    """Put clean speech in rooms, with noise."""
    from pipelines.jobs.simulate import simulate

    summary = simulate(
        list(clean), job, simulation, channel, sample_rate=sample_rate, reference=not no_reference
    )
    return print_summary(summary)
