"""This package exports Beam transforms for your own pipelines. docs/beam.md has an example."""

import importlib
from typing import TYPE_CHECKING, Any

from kpfcp_core.launcher import check_not_hidden

if TYPE_CHECKING:
    from transforms.ptransforms import Dereverberate, ReadAudio, Score, Simulate, Utterance

__all__ = ["Dereverberate", "ReadAudio", "Score", "Simulate", "Utterance"]

check_not_hidden("schemas")


def __getattr__(name: str) -> Any:
    """Import on first use: Beam takes seconds to load, and one file does not need it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("transforms.ptransforms"), name)
