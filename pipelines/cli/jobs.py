"""The commands that run on Beam."""

from __future__ import annotations

from typing import Any

import click

from kpfcp_core.settings import MAX_RATE, MIN_RATE
from pipelines.cli import options
from pipelines.cli.options import JobCommand
from pipelines.launch import EVALUATED_METHODS, FORMATS

_UNWRITTEN = ("mp3", "ogg", "opus", "m4a", "aiff", "aif")


def _finish(summary: Any) -> int:
    if summary is None:
        return 0
    click.echo(summary)
    return int(summary.status)


@click.command(cls=JobCommand)
@click.option("-o", "--output", default="kpfcp-demo", metavar="OUT", help="The folder to fill.")
@options.launch
def demo(**given: Any) -> int:
    """Run the whole chain on bundled speech."""
    from pipelines.demo import demo

    return demo(options.launch_from(given))


@click.command(cls=JobCommand)
@click.argument("inputs", nargs=-1, required=True)
@options.output("A dataset's folder or, for one input file, a .wav or .flac file.")
@options.method
@click.option("--format", "container", type=click.Choice(FORMATS), help="[default: parquet]")
@click.option(
    "--sample-rate",
    type=click.IntRange(MIN_RATE, MAX_RATE),
    help="Of the output.  [default: the input's]",
)
@options.channel
@options.model
@options.launch
def dereverb(inputs: tuple[str, ...], container: str | None, **given: Any) -> int:
    """Take the reverberation out of recordings.

    INPUTS are files, folders, globs, lists (CSV, TSV, JSON Lines, paths, wav.scp) or Parquet.
    """
    launch, model = options.launch_from(given), options.model_from(given)
    _, dot, suffix = launch.output.lower().rpartition(".")
    rate, channel = given["sample_rate"], given["channel"]
    if dot and suffix in _UNWRITTEN:
        raise click.UsageError(f"kpfcp writes .wav and .flac files, not .{suffix}")
    if dot and suffix in FORMATS[1:]:
        if len(inputs) > 1 or launch.beam_args or container not in (None, suffix):
            raise click.UsageError(
                f"-o {launch.output} takes one input file, and no other --format or runner: "
                "name a folder for more"
            )
        from pipelines.single import dereverb_file

        place = (inputs[0], launch.output)
        click.echo(dereverb_file(*place, model, given["method"], rate, channel, launch.overwrite))
        return 0
    from pipelines.dereverb import dereverb

    container = container or FORMATS[0]
    return _finish(dereverb(list(inputs), launch, model, given["method"], container, rate, channel))


@click.command(cls=JobCommand)
@click.argument("clean", nargs=-1, required=True)
@options.output("The dataset's folder.")
@options.simulation
@options.channel
@options.launch
def simulate(clean: tuple[str, ...], channel: int | None, **given: Any) -> int:
    """Put clean speech in rooms, with noise."""
    from pipelines.simulate import simulate

    launch, simulation = options.launch_from(given), options.simulation_from(given)
    return _finish(simulate(list(clean), launch, simulation, channel))


@click.command(cls=JobCommand)
@click.argument("mixtures", nargs=-1, required=True)
@options.output("The dataset's folder.")
@click.option(
    "--methods", default=",".join(EVALUATED_METHODS), metavar="M,M,...", help="To compare."
)
@click.option("--references", metavar="DIR", help="Direct paths, named like the mixtures.")
@options.flag("--segmental", "Also score each second, smoothed over three.")
@options.no_audio
@options.channel
@options.simulation
@options.model
@options.launch
def evaluate(mixtures: tuple[str, ...], methods: str, **given: Any) -> int:
    """Run several methods, and score them.

    MIXTURES are a dataset from `simulate`, a list with a `reference` column, or files with
    --references. Anything else is taken as clean speech, and simulated first.
    """
    from pipelines.evaluate import evaluate
    from pipelines.report.terminal import print_scores

    summary = evaluate(
        list(mixtures),
        options.launch_from(given),
        options.model_from(given),
        [name.strip() for name in methods.split(",")],
        options.simulation_from(given) if options.asks_for_simulation() else None,
        references=given["references"],
        keep_audio=not given["no_audio"],
        segmental=given["segmental"],
        channel=given["channel"],
    )
    status = _finish(summary)
    if summary:
        print_scores(summary.url)
    return status


@click.command(cls=JobCommand)
@click.argument("clean", nargs=-1, required=True)
@options.output("The folder for the datasets and the report.")
@options.seed
@options.takes
@options.no_audio
@options.model
@options.launch
def reproduce(clean: tuple[str, ...], seed: int, takes: int, no_audio: bool, **given: Any) -> int:
    """Run the paper's experiments on clean speech."""
    from pipelines.report import report
    from pipelines.reproduce import run_experiments

    launch, model = options.launch_from(given), options.model_from(given)
    status = run_experiments(list(clean), launch, model, seed, takes, not no_audio)
    if status is not None:
        report(launch.output)
    return status or 0


COMMANDS = [demo, dereverb, simulate, evaluate, reproduce]
