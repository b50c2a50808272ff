"""The old place of `TailCanceller`, from which tests/core/test_filters.py still imports it."""

from kpfcp_core.legacy.refiner.tail import TailCanceller

__all__ = ["TailCanceller"]
