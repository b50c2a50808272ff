"""Weights that were once the shipped ones. Work that began with them goes on with them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from kpfcp_core.weights import SHIPPED, Weights, load_weights

WITH_REFINER = SHIPPED.with_name("retired-3.safetensors")
"""The last that had a refiner. Its GTCRN is still the shipped one."""


def find_retired(digest: str | None) -> Path | None:
    return next((path for path in _paths() if load_weights(path).digest == digest), None)


def as_begun(weights: Weights, digest: str | None) -> Weights:
    """`weights`, unless they are the shipped ones, and `digest` names those of an older release."""
    replaced = digest != weights.digest and weights.digest == load_weights().digest
    return load_weights(path) if replaced and (path := find_retired(digest)) else weights


def with_refiner(weights: Weights) -> Weights:
    """`weights`, unless they are the shipped ones: training goes on from the refiner they had."""
    return load_weights(WITH_REFINER) if weights.digest == load_weights().digest else weights


def as_moved(weights: Weights, digest: str | None) -> Weights:
    """Like `as_begun`, for a run that moved the shipped refiner behind a GTCRN of its own."""

    def moved(path: Path) -> Weights:
        return replace(load_weights(path), gtcrn=weights.gtcrn, training=weights.training)

    if digest == weights.digest or moved(WITH_REFINER).digest != weights.digest:
        return weights
    return next((old for old in map(moved, _paths()) if old.digest == digest), weights)


def _paths() -> Iterator[Path]:
    return SHIPPED.parent.glob("retired-*.safetensors")
