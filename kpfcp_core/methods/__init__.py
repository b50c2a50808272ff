"""The methods. `enhancer.py` says what one is, and `registry.py` lists them by name."""

from kpfcp_core.methods.registry import METHODS

__all__ = ["METHODS"]
