"""A training recipe, and the options that override parts of it."""

from __future__ import annotations

from dataclasses import replace

import click

from kpfcp_core.training.recipe import NETWORKS, OPTIMISERS, RECIPES, Recipe
from pipelines.cli.options import COUNT, POSITIVE, seed
from pipelines.cli.options.groups import group


def _recipe(
    recipe: str,
    network: str,
    epochs: int | None,
    optimiser: str | None,
    learning_rate: float | None,
    batch: int | None,
    segment_s: float | None,
    band_weight: float | None,
    kept_noise: float | None,
    rooms: int | None,
    seed: int,
) -> Recipe:
    base = RECIPES[recipe]
    return replace(
        base,
        network=network,
        epochs=epochs or base.epochs,
        optimiser=optimiser or base.optimiser,
        learning_rate=learning_rate or base.learning_rate,
        batch=batch or base.batch,
        segment_s=segment_s or base.segment_s,
        band_weight=base.band_weight if band_weight is None else band_weight,
        kept_noise=base.kept_noise if kept_noise is None else kept_noise,
        rooms=rooms or base.rooms,
        seed=seed,
    )


recipe_options = group(
    "recipe",
    _recipe,
    click.option(
        "--recipe", type=click.Choice(list(RECIPES)), default="quick", help="quick suits a CPU."
    ),
    click.option(
        "--network", type=click.Choice(NETWORKS), default=Recipe.network, help="What to train."
    ),
    click.option("--epochs", type=COUNT, help="This and the next seven override the recipe."),
    click.option("--optimiser", type=click.Choice(OPTIMISERS)),
    click.option("--learning-rate", type=POSITIVE),
    click.option("--batch", type=COUNT, help="Examples a step, for each worker."),
    click.option("--segment-seconds", "segment_s", type=POSITIVE, help="An example's length."),
    click.option("--band-weight", type=click.FloatRange(0), help="Of the loss in log mel bands."),
    click.option(
        "--kept-noise", type=float, help="The share of the noise that stays in the target."
    ),
    click.option("--rooms", type=COUNT, help="Simulated rooms in the bank."),
    seed,
)
"""Gives a command its `recipe: Recipe`."""
