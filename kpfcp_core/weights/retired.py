"""Weights that were once the shipped ones. Work that began with them goes on with them."""

from __future__ import annotations

from pathlib import Path

from kpfcp_core.weights import SHIPPED, Weights, load_weights


def find_retired(digest: str | None) -> Path | None:
    paths = SHIPPED.parent.glob("retired-*.safetensors")
    return next((path for path in paths if load_weights(path).digest == digest), None)


def as_begun(weights: Weights, digest: str | None) -> Weights:
    """`weights`, unless they are the shipped ones, and `digest` names those of an older release."""
    replaced = digest != weights.digest and weights.digest == load_weights().digest
    return load_weights(path) if replaced and (path := find_retired(digest)) else weights
