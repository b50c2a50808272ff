"""Speech dereverberation on arrays: GTCRN, forward convolutive prediction, and their engine."""

import importlib
from typing import TYPE_CHECKING, Any

from kpfcp_core.errors import InputError
from kpfcp_core.settings import FilterSettings

if TYPE_CHECKING:
    from kpfcp_core.dereverberator import Dereverberator, dereverberate
    from kpfcp_core.dsp.stft import istft, stft
    from kpfcp_core.filters.rls import KroneckerFCP, OnlineFCP

__all__ = [
    "Dereverberator",
    "FilterSettings",
    "InputError",
    "KroneckerFCP",
    "OnlineFCP",
    "dereverberate",
    "istft",
    "stft",
]
_MODULE_BY_NAME = {
    "Dereverberator": "dereverberator",
    "KroneckerFCP": "filters.rls",
    "OnlineFCP": "filters.rls",
    "dereverberate": "dereverberator",
    "istft": "dsp.stft",
    "stft": "dsp.stft",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line starts without NumPy."""
    if name not in _MODULE_BY_NAME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULE_BY_NAME[name]}"), name)
