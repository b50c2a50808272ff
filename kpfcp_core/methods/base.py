"""The old place of `Estimator`, from which the training still imports it."""

from kpfcp_core.methods.analysis import Estimator

__all__ = ["Estimator"]
