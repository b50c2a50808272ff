"""These options choose a training recipe, and override its fields of the same names."""

from dataclasses import replace
from typing import Any

import click

from kpfcp_core.training.recipe import NETWORKS, OPTIMISERS, RECIPES, Recipe
from kpfcp_core.training.tasks import BANDNET_TASK, TASKS
from pipelines.cli.options import COUNT, POSITIVE, seed
from pipelines.cli.options.groups import OptionGroup


def _build(recipe: str | None, **overrides: Any) -> Recipe:
    overrides = {name: value for name, value in overrides.items() if value is not None}
    bandnet_recipe = bool(recipe and RECIPES[recipe].trains_bandnet)
    network = overrides.get("network")
    for_bandnet = TASKS[network].path == BANDNET_TASK if network else bandnet_recipe
    if not for_bandnet and (bandnet_recipe or overrides.keys() & {"width", "blocks", "stride"}):
        raise click.UsageError(
            "--recipe hard, --recipe real, --width, --blocks and --stride are for BandNet"
        )
    return replace(RECIPES[recipe or ("real" if for_bandnet else "quick")], **overrides)


recipe_options = OptionGroup(
    "recipe",
    _build,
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
    click.option("--epochs", type=COUNT, help="This and the next twelve override the recipe."),
    click.option("--optimiser", type=click.Choice(OPTIMISERS)),
    click.option("--learning-rate", type=POSITIVE),
    click.option("--weight-decay", type=click.FloatRange(0)),
    click.option("--batch", type=COUNT, help="Examples per step and worker."),
    click.option("--segment-seconds", "segment_s", type=POSITIVE, help="An example's length."),
    click.option("--band-weight", type=click.FloatRange(0), help="The log mel loss's weight."),
    click.option(
        "--kept-noise", type=float, help="The share of the noise that stays in the target."
    ),
    click.option("--rooms", type=COUNT, help="Simulated rooms in the bank."),
    click.option(
        "--pool", type=COUNT, help="Keep N of BandNet's scenes on the GPU; --workers mix new ones."
    ),
    click.option("--width", type=COUNT, help="BandNet's channels per band: a multiple of 16."),
    click.option(
        "--blocks", type=COUNT, help="BandNet's depth.  [default: 3, or more in --weights]"
    ),
    click.option("--stride", type=COUNT, help="BandNet's blocks run every N frames."),
    seed,
)
"""This gives a command its parameter `recipe: Recipe`."""
