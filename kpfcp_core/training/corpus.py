"""Moved."""

from kpfcp_core.training.data.corpus import hold_out

__all__ = ["hold_out"]
