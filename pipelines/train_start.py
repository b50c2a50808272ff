"""What `kpfcp train` starts from: weights, or a run that is in its folder."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import click

from kpfcp_core.errors import InputError
from kpfcp_core.training.checkpoint import run_of
from kpfcp_core.training.growing import bandnet_for
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.training.trainer import CHECKPOINT_FILE
from kpfcp_core.weights import Weights, load_weights
from kpfcp_core.weights.retired import as_begun, with_refiner
from transforms import storage
from transforms.steps.method_set import read_weights


def run_in(folder: str) -> dict[str, Any]:
    """Empty if it has no checkpoint. The trainer says what is wrong with one."""
    with contextlib.suppress(OSError, InputError):
        if folder:
            return run_of(storage.read(f"{storage.normalise(folder)}/{CHECKPOINT_FILE}"))
    return {}


def starting_weights(network: str, url: str | None, refiner_url: str | None) -> Weights | None:
    base = read_weights(url) if url else None
    if not network.startswith("refiner"):
        if refiner_url:
            raise InputError("--refiner-from needs --network refiner")
        return base
    if base is None:
        raise InputError("a refiner is trained behind a GTCRN: name its file with --weights")
    if not base.normalises_level:
        raise InputError(f"{url} is not kpfcp's own: train the GTCRN from it first")
    if not refiner_url:
        return base
    other = with_refiner(read_weights(refiner_url))
    if not other.refiner:
        raise InputError(f"{refiner_url} has no refiner to start from")
    history = base.training | {"refiner": other.training.get("refiner", [])}
    return replace(other, gtcrn=base.gtcrn, training=history)


def keeping_blocks(recipe: Recipe, base: Weights | None, folder: str, *, named: bool) -> Recipe:
    """`recipe`, with all the blocks of the BandNet that it goes on from.

    A `named` depth that is too small is left for the trainer to refuse, except with the shipped
    weights: they gain blocks between releases, and a command must go on working.
    """
    if not (base and recipe.trains_bandnet):
        return recipe
    start = bandnet_for(recipe.design, as_begun(base, run_in(folder).get("start")))
    if not start or (blocks := start.design.blocks) <= recipe.blocks:
        return recipe
    if named:
        if base.digest != load_weights().digest:
            return recipe
        click.echo(f"The shipped BandNet has {blocks} blocks, and keeps them all.", err=True)
    return replace(recipe, blocks=blocks)
