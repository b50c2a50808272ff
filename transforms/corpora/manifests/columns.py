"""The types of columns whose values come from JSON, and the columns that have a meaning."""

import json
from collections.abc import Collection, Iterable
from typing import Any

import pyarrow as pa

from transforms.corpora.discovery.input_set import split_into_batches
from transforms.utterance import escape_undecodable

TEXT_COLUMNS = ("text", "sentence", "transcription", "transcript", "normalized_text", "raw_text")
SPEAKER_COLUMNS = ("speaker", "speaker_id", "client_id")
"""Corpora give the transcript and the speaker these names, in order of preference."""


def list_text_columns(names: Collection[str]) -> list[str]:
    """Return those of the columns that may hold a transcript, in order of preference."""
    return [name for lower in TEXT_COLUMNS for name in names if name.lower() == lower]


class ColumnTypes:
    """This infers each column's Arrow type. Values that share no type become text."""

    def __init__(self, rows: Iterable[dict[str, Any]] = ()) -> None:
        self._types: dict[str, pa.DataType | None] = {}
        self.mixed: set[str] = set()
        self.add(rows)

    def add(self, rows: Iterable[dict[str, Any]]) -> None:
        for batch in split_into_batches(rows):
            values: dict[str, list[Any]] = {}
            for row in batch:
                for name, value in row.items():
                    values.setdefault(name, []).append(value)
            for name in values:
                self._types[name] = _widen(self._types.get(name, pa.null()), values[name])
        # Parquet cannot store an empty object.
        self.mixed = {
            x for x, dtype in self._types.items() if not dtype or "struct<>" in str(dtype)
        }

    @property
    def types(self) -> dict[str, pa.DataType]:
        return {x: pa.string() if x in self.mixed else dtype for x, dtype in self._types.items()}

    def convert(self, row: dict[str, Any]) -> dict[str, Any]:
        """Return the row with values of the inferred types."""
        if not self.mixed:
            return row
        return {name: to_text(x) if name in self.mixed else x for name, x in row.items()}


def _widen(dtype: pa.DataType | None, values: list[Any]) -> pa.DataType | None:
    try:
        return None if dtype is None else unify_types(dtype, pa.array(values).type)
    except (pa.ArrowException, OverflowError, UnicodeError):
        return None


def unify_types(first: pa.DataType, second: pa.DataType) -> pa.DataType | None:
    """Return the type that holds the values of both, or None if there is none."""
    try:
        schemas = [pa.schema([("x", x)]) for x in (first, second)]
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return None


def to_text(value: Any) -> str | None:
    """Return text as it is, and any other value but None as JSON."""
    if isinstance(value, str):
        return escape_undecodable(value)
    return None if value is None else json.dumps(value, default=str)
