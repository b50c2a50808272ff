"""Which of the input's own columns go into the manifests, and under which names."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from schemas.tables import INDEX, METHOD_SETTINGS
from transforms.corpora.manifests.columns import SPEAKER_COLUMNS, TEXT_COLUMNS
from transforms.corpora.manifests.spans import ORIGINAL, mark_as_original

Row = dict[str, Any]

_OUTPUT_COLUMNS = (*INDEX.names, *METHOD_SETTINGS.names, "duration")


@dataclass(frozen=True)
class Columns:
    """An export carries these columns along."""

    names: dict[str, str] = field(default_factory=dict)
    """This gives each column's name in the manifests, by its name in the dataset."""
    blank: frozenset[str] = frozenset()
    """In these columns a null is written as an empty string."""
    left_out: tuple[str, ...] = ()

    @classmethod
    def choose(
        cls, fields: Iterable[pa.Field], filled: Sequence[Collection[str]], *, uniform: bool
    ) -> Columns:
        """Choose among a dataset's fields, given the columns that have a value in each split.

        A `uniform` reader needs a column to have one type in all splits, and null is a type.
        """
        kept, blank, left_out = [], set(), []
        for column in fields:
            has_values = [column.name in names for names in filled]
            if _is_binary(column) and column.name not in ("audio", "reference"):
                left_out.append(column.name)
            elif all(has_values) or (any(has_values) and not uniform):
                kept.append(column.name)
            elif any(has_values) and column.type == pa.string():
                kept.append(column.name)
                blank.add(column.name)
            elif any(has_values):
                left_out.append(column.name)
        names: dict[str, str] = {}
        for name in kept:
            new = mark_as_original(name)
            while new != name and (new in kept or new in names.values()):
                new = ORIGINAL + new
            names[name] = new
        return cls(names, frozenset(blank), tuple(left_out))

    def find(self, wanted: Iterable[str]) -> list[str]:
        """Return those of the wanted columns that there are, in any letter case."""
        return [name for lower in wanted for name in self._by_lower_case.get(lower, ())]

    @functools.cached_property
    def _by_lower_case(self) -> dict[str, list[str]]:
        return {x.lower(): [y for y in self.names if y.lower() == x.lower()] for x in self.names}

    def first_value(self, row: Row, wanted: Iterable[str]) -> str | None:
        """Return, as text, the first of the wanted columns that is not null in this row."""
        values = (_as_json(row.get(name)) for name in self.find(wanted))
        return next((str(value) for value in values if value is not None), None)

    def get_text(self, row: Row) -> str | None:
        return self.first_value(row, TEXT_COLUMNS)

    def get_speaker(self, row: Row) -> str | None:
        return self.first_value(row, SPEAKER_COLUMNS)

    def carry(self, row: Row) -> Row:
        """Return a row's own columns as they are written to JSON."""
        return {
            new: "" if old in self.blank and row.get(old) is None else _as_json(row.get(old))
            for old, new in self.names.items()
        }


def is_carried(column: pa.Field) -> bool:
    """Say whether a column is the input's own, and of a type that JSON can hold."""
    return column.name not in _OUTPUT_COLUMNS and not _is_binary(column)


def _is_binary(column: pa.Field) -> bool:
    return bool(re.search(r"binary|\barray: ", str(column.type)))


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_json(inner) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
