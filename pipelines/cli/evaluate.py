"""Declares the command `kpfcp evaluate`."""

import click

from kpfcp_core.settings import SimulationOptions
from pipelines.cli import options
from pipelines.cli.options.job import JobCommand, job_options, print_summary
from pipelines.cli.options.model import model_options
from pipelines.cli.options.score import score_options
from pipelines.cli.options.simulation import simulation_options
from pipelines.job_options import EVALUATED_METHODS, JobOptions, ModelOptions, ScoreOptions


@click.command("evaluate", cls=JobCommand)
@click.argument("mixtures", nargs=-1, required=True)
@options.output("The dataset's folder.")
@options.methods(f"[default: {','.join(EVALUATED_METHODS)}]")
@click.option("--references", metavar="DIR", help="Reference audio, named like the mixtures.")
@options.flag("--segmental", "Also score each second, smoothed over three.")
@score_options
@options.no_audio
@options.array
@options.channel
@simulation_options
@model_options
@job_options
def command(
    mixtures: tuple[str, ...],
    methods: list[str] | None,
    references: str | None,
    segmental: bool,
    score: ScoreOptions | None,
    no_audio: bool,
    array: bool,
    channel: int | None,
    simulation: SimulationOptions,
    model: ModelOptions,
    job: JobOptions,
) -> int:
    """Run several methods, and score them.

    MIXTURES are a dataset from `simulate`, a manifest with a `reference` column, or files with
    --references. Anything else is taken as clean speech, and simulated first.
    """
    from pipelines.jobs.evaluate import evaluate
    from pipelines.report.headline import print_headline
    from pipelines.report.terminal import print_scores

    summary = evaluate(
        list(mixtures),
        job,
        model.for_array(array),
        methods or EVALUATED_METHODS,
        simulation if simulation_options.is_used() else None,
        baselines=EVALUATED_METHODS[:-1] if methods is None else (),
        references=references,
        keep_audio=not no_audio,
        segmental=segmental,
        channel=channel,
        score=score,
    )
    return print_summary(summary, print_scores, print_headline)
