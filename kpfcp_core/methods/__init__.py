"""The methods. `enhancer.py` says what one is, and `registry.py` lists them by name."""

from types import SimpleNamespace

from kpfcp_core.methods.registry import METHODS

__all__ = ["METHODS"]


def entry_of(name: str) -> SimpleNamespace:
    """Serve benchmarks/quality/trial.py until it calls `find_method(name).can_keep_room`."""
    bandnets = {"refined": "bandnet", "refined-offline": "bandnet_offline"}
    return SimpleNamespace(bandnet=bandnets.get(name))
