"""This module lets a transform ask what the transforms before it do, while the graph is built."""

import os
from collections.abc import Iterable
from typing import Any, TypeVar

import apache_beam as beam

T = TypeVar("T")
Path = str | os.PathLike[str]


class RecordedTransform(beam.PTransform):
    """A recorded transform tells `WriteDataset` its settings, and the files that it reads."""

    def get_settings(self) -> dict[str, Any]:
        """Return the settings that affect a row, under the names that a command records."""
        return {}

    def list_inputs(self) -> Iterable[str]:
        """List the URLs that it reads, and that the output must so leave alone."""
        return ()


def find_upstream(collection: beam.PCollection, kind: type[T]) -> list[T]:
    """Return the transforms of this kind that lead to a collection. Earlier ones come first."""
    found: dict[int, T] = {}
    seen, pending = set(), [collection]
    while pending:
        if (node := getattr(pending.pop(), "producer", None)) is None or id(node) in seen:
            continue
        seen.add(id(node))
        pending += node.inputs
        while node is not None:  # the producer is a primitive, inside composite transforms
            if isinstance(node.transform, kind):
                found[id(node.transform)] = node.transform
            node = node.parent
    return list(reversed(found.values()))
