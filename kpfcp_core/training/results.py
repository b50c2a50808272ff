"""The file of weights that a run writes: the trained network, and those that still suit it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from kpfcp_core.arrays import Tensors
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.weights import BandWeights, Weights, load_weights
from kpfcp_core.weights.retired import with_refiner


def trained_weights(
    recipe: Recipe, base: Weights | None, tensors: Tensors, facts: dict[str, Any]
) -> Weights:
    if base and recipe.network.startswith("refiner"):
        base = with_refiner(base)
    earlier = base.training if base else {}

    def history(name: str) -> dict[str, Any]:
        return {name: [*earlier.get(name, []), facts]}

    if recipe.trains_bandnet:
        base = base or _shipped_gtcrn()
        own = BandWeights(recipe.design, tensors, eases_tail=not recipe.design.offline)
        if own.design.offline:
            training = base.training | history("bandnet_offline")
            return replace(base, bandnet_offline=own, training=training)
        training = {k: v for k, v in base.training.items() if k != "refiner"} | history("bandnet")
        # `refined` would prefer a refiner to the new network, where no room is kept.
        return replace(base, bandnet=own, refiner={}, training=training)
    if base and recipe.network != "gtcrn":
        training = {"gtcrn": earlier.get("gtcrn", [])} | history("refiner")
        return Weights(base.gtcrn, tensors, True, recipe.network == "refiner", training)
    return Weights(tensors, training=history("gtcrn"))


def _shipped_gtcrn() -> Weights:
    """BandNet does not need it, but with it one file serves every method."""
    shipped = load_weights()
    return Weights(shipped.gtcrn, training={"gtcrn": shipped.training["gtcrn"]})
