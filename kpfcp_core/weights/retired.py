"""Weights that were once the shipped ones. Work that began with them goes on with them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from kpfcp_core.weights import SHIPPED, Weights, load_weights

WITH_REFINER = SHIPPED.with_name("retired-3.safetensors")
"""The last that had a refiner. Its GTCRN is still the shipped one."""


def find_retired(digest: str | None) -> Weights | None:
    return next((old for old in _retired() if old.digest == digest), None)


def as_begun(weights: Weights, digest: str | None) -> Weights:
    """`weights`, unless they are the shipped ones, and `digest` names those of an older release."""
    replaced = digest != weights.digest and weights.digest == load_weights().digest
    return old if replaced and (old := find_retired(digest)) else weights


def with_refiner(weights: Weights) -> Weights:
    """`weights`, unless they were shipped with no refiner: training goes on from the last one."""
    shipped = weights.digest in (load_weights().digest, _with_small_offline().digest)
    return load_weights(WITH_REFINER) if shipped else weights


def as_moved(weights: Weights, digest: str | None) -> Weights:
    """Like `as_begun`, for a run that moved the shipped refiner behind a GTCRN of its own."""

    def moved(old: Weights) -> Weights:
        return replace(old, gtcrn=weights.gtcrn, training=weights.training)

    if digest == weights.digest or moved(load_weights(WITH_REFINER)).digest != weights.digest:
        return weights
    return next((old for old in map(moved, _retired()) if old.digest == digest), weights)


def _retired() -> Iterator[Weights]:
    yield from map(load_weights, SHIPPED.parent.glob("retired-*.safetensors"))
    yield _with_small_offline()


def _with_small_offline() -> Weights:
    """The shipped GTCRN and causal BandNet, beside the offline one of four blocks.

    Other files hold all three, so this set has no file of its own.
    """
    shipped, older = load_weights(), load_weights(WITH_REFINER)
    training = shipped.training | {"bandnet_offline": older.training["bandnet_offline"]}
    return replace(shipped, bandnet_offline=older.bandnet_offline, training=training)
