"""Declares the command `kpfcp train`."""

import click

from kpfcp_core.extras import require_package
from kpfcp_core.training.recipe import Recipe
from pipelines.cli import options
from pipelines.cli.options.job import ResumableCommand
from pipelines.cli.options.recipe import recipe_options


@click.command("train", cls=ResumableCommand)
@click.argument("clean", nargs=-1, required=True)
@options.output("The folder for weights and checkpoints. A run there is resumed.")
@recipe_options
@click.option("--weights", metavar="FILE", help="Initial weights; a refiner needs their GTCRN.")
@click.option("--refiner-from", metavar="FILE", help="Start from this file's refiner instead.")
@click.option("--valid", metavar="SPEECH", help="Validation speech.  [default: 5% of the speakers]")
@options.rirs
@options.noise
@click.option("--minutes", type=options.POSITIVE, help="The time budget, over all resumptions.")
@click.option("--steps", type=options.COUNT, help="The step limit, in place of --epochs.")
@click.option("--workers", type=options.COUNT, default=1, help="The number of processes.")
@options.device
def command(
    clean: tuple[str, ...],
    output: str,
    recipe: Recipe,
    weights: str | None,
    refiner_from: str | None,
    valid: str | None,
    rirs: str | None,
    noise: str | None,
    minutes: float | None,
    steps: int | None,
    workers: int,
    device: str,
) -> None:
    """Train a network on clean speech, or on a dataset from `simulate`."""
    require_package("torch", "training")
    from pipelines.jobs.train.guard import check_output
    from pipelines.jobs.train.run import gather_corpus, train
    from pipelines.jobs.train.start import keep_trained_blocks, read_base

    check_output(output, [weights, refiner_from], [*clean, valid, rirs, noise])
    base = read_base(recipe, weights, refiner_from)
    blocks_given = click.get_current_context().params["blocks"] is not None
    recipe = keep_trained_blocks(recipe, base, output, blocks_given=blocks_given)
    corpus = gather_corpus(list(clean), valid, rirs, noise, output)
    train(
        corpus, recipe, output, base, minutes=minutes, steps=steps, workers=workers, device=device
    )
