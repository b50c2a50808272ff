"""A training recipe, and the options that override parts of it."""

from __future__ import annotations

from dataclasses import replace

import click

from kpfcp_core.training.recipe import NETWORKS, OPTIMISERS, RECIPES, Recipe
from kpfcp_core.training.tasks import BANDNET_TASK, TASKS
from pipelines.cli.options import COUNT, POSITIVE, seed
from pipelines.cli.options.groups import group


def _recipe(
    recipe: str | None,
    network: str | None,
    epochs: int | None,
    optimiser: str | None,
    learning_rate: float | None,
    batch: int | None,
    segment_s: float | None,
    band_weight: float | None,
    kept_noise: float | None,
    rooms: int | None,
    width: int | None,
    blocks: int | None,
    stride: int | None,
    weight_decay: float | None,
    seed: int,
) -> Recipe:
    bandnet_recipe = bool(recipe and RECIPES[recipe].trains_bandnet)
    for_bandnet = TASKS[network].path == BANDNET_TASK if network else bandnet_recipe
    if not for_bandnet and (bandnet_recipe or width or blocks or stride):
        raise click.UsageError(
            "--recipe hard, --recipe real, --width, --blocks and --stride are for BandNet"
        )
    base = RECIPES[recipe or ("real" if for_bandnet else "quick")]
    return replace(
        base,
        network=network or base.network,
        epochs=epochs or base.epochs,
        optimiser=optimiser or base.optimiser,
        learning_rate=learning_rate or base.learning_rate,
        batch=batch or base.batch,
        segment_s=segment_s or base.segment_s,
        band_weight=base.band_weight if band_weight is None else band_weight,
        kept_noise=base.kept_noise if kept_noise is None else kept_noise,
        rooms=rooms or base.rooms,
        width=width or base.width,
        blocks=blocks or base.blocks,
        stride=stride or base.stride,
        weight_decay=base.weight_decay if weight_decay is None else weight_decay,
        seed=seed,
    )


recipe_options = group(
    "recipe",
    _recipe,
    click.option(
        "--recipe",
        type=click.Choice(list(RECIPES)),
        help="All but paper suit a CPU.  [default: real for BandNet, or quick]",
    ),
    click.option(
        "--network",
        type=click.Choice(NETWORKS),
        help="What to train.  [default: bandnet for the recipes real and hard, or gtcrn]",
    ),
    click.option("--epochs", type=COUNT, help="This and the next eleven override the recipe."),
    click.option("--optimiser", type=click.Choice(OPTIMISERS)),
    click.option("--learning-rate", type=POSITIVE),
    click.option("--weight-decay", type=click.FloatRange(0)),
    click.option("--batch", type=COUNT, help="Examples a step, for each worker."),
    click.option("--segment-seconds", "segment_s", type=POSITIVE, help="An example's length."),
    click.option("--band-weight", type=click.FloatRange(0), help="Of the loss in log mel bands."),
    click.option(
        "--kept-noise", type=float, help="The share of the noise that stays in the target."
    ),
    click.option("--rooms", type=COUNT, help="Simulated rooms in the bank."),
    click.option("--width", type=COUNT, help="BandNet's channels a band: a multiple of 16."),
    click.option(
        "--blocks", type=COUNT, help="BandNet's depth.  [default: 3, or more in --weights]"
    ),
    click.option("--stride", type=COUNT, help="BandNet's blocks run once in so many frames."),
    seed,
)
"""Gives a command its `recipe: Recipe`."""
