"""`kpfcp reproduce`."""

from __future__ import annotations

import click

from pipelines.cli import options
from pipelines.cli.options.launch import JobCommand, launch_options
from pipelines.cli.options.model import model_options
from pipelines.launch import Launch, Model


@click.command("reproduce", cls=JobCommand)
@click.argument("clean", nargs=-1, required=True)
@options.output("The folder for the datasets and the report.")
@options.seed
@options.takes
@options.no_audio
@model_options
@launch_options
def command(
    clean: tuple[str, ...], seed: int, takes: int, no_audio: bool, model: Model, launch: Launch
) -> int:
    """Run the paper's experiments on clean speech."""
    from pipelines.report import report
    from pipelines.reproduce import run_experiments

    status = run_experiments(list(clean), launch, model, seed, takes, not no_audio)
    if status is not None:
        report(launch.output)
    return status or 0
