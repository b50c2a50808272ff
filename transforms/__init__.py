"""This package exports Beam transforms for your own pipelines. docs/beam.md has an example."""

import importlib
from typing import TYPE_CHECKING, Any

from kpfcp_core.launcher import check_not_hidden

if TYPE_CHECKING:
    from transforms.ptransforms import Dereverberate, ReadAudio, Score, Simulate, Survey
    from transforms.read_corpus import ReadCorpus
    from transforms.utterance import Utterance
    from transforms.write_dataset import WriteDataset

__all__ = [
    "Dereverberate",
    "ReadAudio",
    "ReadCorpus",
    "Score",
    "Simulate",
    "Survey",
    "Utterance",
    "WriteDataset",
]
_MODULES = {"ReadCorpus": "read_corpus", "WriteDataset": "write_dataset"}

check_not_hidden("schemas")


def __getattr__(name: str) -> Any:
    """Import on first use: Beam takes seconds to load, and one file does not need it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    importlib.import_module("transforms.coder")  # it registers itself
    return getattr(importlib.import_module(f"transforms.{_MODULES.get(name, 'ptransforms')}"), name)
