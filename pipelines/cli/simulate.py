"""Declares the command `kpfcp simulate`."""

import click

from pipelines.cli import options
from pipelines.cli.options.job import JobCommand, job_options, print_summary
from pipelines.cli.options.simulation import simulation_options
from pipelines.job_options import JobOptions, SimulationOptions


@click.command("simulate", cls=JobCommand)
@click.argument("clean", nargs=-1, required=True)
@options.output("The dataset's folder.")
@simulation_options
@options.channel
@job_options
def command(
    clean: tuple[str, ...], simulation: SimulationOptions, channel: int | None, job: JobOptions
) -> int:
    """Put clean speech in rooms, with noise."""
    from pipelines.jobs.simulate import simulate

    return print_summary(simulate(list(clean), job, simulation, channel))
