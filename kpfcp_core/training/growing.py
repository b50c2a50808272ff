"""Moved."""

from kpfcp_core.training.tasks.bandnet import grow_bandnet as grown

__all__ = ["grown"]
