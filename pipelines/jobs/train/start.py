"""Reads what `kpfcp train` starts from: weights, or a run that is already in its folder."""

import contextlib
from dataclasses import replace
from typing import Any

import click

from kpfcp_core.errors import InputError
from kpfcp_core.training.checkpoint import read_settings
from kpfcp_core.training.loop import CHECKPOINT_FILE, base_for_resume
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.training.tasks.bandnet import find_starting_bandnet
from kpfcp_core.weights import Weights
from transforms import storage
from transforms.steps.method_set import read_weights


def read_run_settings(folder: str) -> dict[str, Any]:
    """Read the settings of the folder's checkpoint. They are empty if it has no readable one."""
    with contextlib.suppress(OSError, InputError):  # the training loop says what is wrong with it
        if folder:
            return read_settings(storage.read(f"{storage.normalise(folder)}/{CHECKPOINT_FILE}"))
    return {}


def read_base(recipe: Recipe, url: str | None, donor_url: str | None) -> Weights | None:
    """Read the weights to start from, as `--weights` and `--refiner-from` name them."""
    weights, donor = ((x, read_weights(x)) if x else None for x in (url, donor_url))
    return recipe.task.load().choose_base(weights, donor)


def keep_trained_blocks(
    recipe: Recipe, base: Weights | None, folder: str, *, blocks_given: bool
) -> Recipe:
    """Give the recipe all the blocks of the BandNet that it starts from.

    A given depth that is too small is left for the task to refuse, except with the shipped
    weights: they gain blocks between releases, and a command must go on working.
    """
    if not (base and recipe.trains_bandnet):
        return recipe
    digest, url = read_run_settings(folder).get("start"), storage.normalise(folder)
    start = find_starting_bandnet(recipe.design, base_for_resume(base, digest, storage.Folder(url)))
    if not start or (blocks := start.design.blocks) <= recipe.blocks:
        return recipe
    if blocks_given:
        if not base.are_shipped:
            return recipe
        click.echo(f"The shipped BandNet has {blocks} blocks, and keeps them all.", err=True)
    return replace(recipe, blocks=blocks)
