"""This package exports Beam transforms for your own pipelines. docs/beam.md has an example."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from transforms.ptransforms import Dereverberate, ReadAudio, Score, Simulate, Utterance

__all__ = ["Dereverberate", "ReadAudio", "Score", "Simulate", "Utterance"]


def __getattr__(name: str) -> Any:
    """Import on first use: Beam takes seconds to load, and one file does not need it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("transforms.ptransforms"), name)
