"""The commands that run in this process."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

import click

from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.training.recipe import NETWORKS, OPTIMISERS, RECIPES, Recipe
from pipelines.cli import options
from pipelines.launch import FORMATS

_COUNT = click.IntRange(1)


@click.command()
@click.argument("dataset", metavar="OUT")
def report(dataset: str) -> None:
    """Write OUT/report.html, one page that works offline."""
    from pipelines.report import report

    report(dataset)


@click.command()
@click.argument("dataset")
@options.output("The folder for the files.")
@click.option("--format", "container", type=click.Choice(FORMATS[1:]), default=FORMATS[1])
@click.option("--method", help="Only this one.  [default: all, a folder each if several]")
@options.flag("--references", "Export the references instead.")
@options.flag("--overwrite", "Replace files that differ.")
def export(dataset: str, output: str, container: str, **given: Any) -> None:
    """Turn a dataset's audio into files."""
    from pipelines.export import export

    click.echo(f"Files written to {output}: {export(dataset, output, container, **given)}")


@click.command()
@click.argument("clean", nargs=-1, required=True)
@options.output("The folder for weights and checkpoints. A run there is resumed.")
@click.option(
    "--recipe", type=click.Choice(list(RECIPES)), default="quick", help="quick suits a CPU."
)
@click.option(
    "--network", type=click.Choice(NETWORKS), default=Recipe.network, help="What to train."
)
@click.option("--weights", metavar="FILE", help="Start from these; a refiner needs their GTCRN.")
@click.option("--refiner-from", metavar="FILE", help="Start from this file's refiner instead.")
@click.option("--valid", metavar="SPEECH", help="For validation.  [default: 5% of the speakers]")
@options.rirs
@options.noise
@click.option("--minutes", type=options.POSITIVE, help="The time budget, over all resumptions.")
@click.option("--steps", type=_COUNT, help="Stop after so many, in place of --epochs.")
@click.option("--epochs", type=_COUNT, help="This and the next seven override the recipe.")
@click.option("--optimiser", type=click.Choice(OPTIMISERS))
@click.option("--learning-rate", type=options.POSITIVE)
@click.option("--batch", type=_COUNT, help="Examples a step, for each worker.")
@click.option("--segment-seconds", "segment_s", type=options.POSITIVE, help="An example's length.")
@click.option("--band-weight", type=click.FloatRange(0), help="Of the loss in log mel bands.")
@click.option("--kept-noise", type=float, help="The share of the noise that stays in the target.")
@click.option("--rooms", type=_COUNT, help="Simulated rooms in the bank.")
@options.seed
@click.option("--workers", type=_COUNT, default=1, help="Processes that compute gradients.")
@options.device
def train(clean: tuple[str, ...], output: str, recipe: str, **given: Any) -> None:
    """Train a network on clean speech, or on a dataset from `simulate`."""
    from pipelines.train import gather, starting_weights, train

    overrides = {x.name: given[x.name] for x in fields(Recipe) if given.get(x.name) is not None}
    chosen = replace(RECIPES[recipe], **overrides)
    base = starting_weights(chosen.network, given["weights"], given["refiner_from"])
    corpus = gather(list(clean), given["valid"], given["rirs"], given["noise"])
    limits = {name: given[name] for name in ("minutes", "steps", "workers", "device")}
    train(corpus, chosen, output, base, **limits)


@click.command()
@click.option("--rate", default=SAMPLE_RATE, metavar="HZ", help="Of the input and the output.")
@click.option("--channels", default=1, help="Interleaved.")
@options.method
@options.model
def stream(rate: int, channels: int, method: str, **given: Any) -> None:
    """Dereverberate 16-bit PCM, from standard input to standard output."""
    from pipelines.stream import stream

    stream(options.model_from(given), method, rate, channels)


COMMANDS = [report, export, train, stream]
