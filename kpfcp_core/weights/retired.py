"""Weights that were once the shipped ones."""

from __future__ import annotations

from kpfcp_core.weights import Weights, load_weights, weights_for_resume


def find_retired(digest: str | None) -> Weights | None:
    weights = as_begun(load_weights(), digest)
    return None if weights.are_shipped else weights


def as_begun(weights: Weights, digest: str | None) -> Weights:
    return weights_for_resume(weights, digest, None)
