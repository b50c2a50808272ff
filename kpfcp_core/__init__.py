"""Speech dereverberation on arrays: GTCRN, forward convolutive prediction, and their engine."""

import importlib
from typing import TYPE_CHECKING, Any

from kpfcp_core.errors import InputError
from kpfcp_core.settings import FilterSettings

if TYPE_CHECKING:
    from kpfcp_core.dereverberator import Dereverberator, dereverberate
    from kpfcp_core.filters.rls import KroneckerFCP, OnlineFCP

__all__ = [
    "Dereverberator",
    "FilterSettings",
    "InputError",
    "KroneckerFCP",
    "OnlineFCP",
    "dereverberate",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without NumPy."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "filters.rls" if name.endswith("FCP") else "dereverberator"
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)
