"""JSON Lines: one object a line."""

from __future__ import annotations

import functools
import json
from typing import Any

from kpfcp_core.errors import InputError
from transforms.corpora.manifests.columns import ColumnTypes
from transforms.corpora.manifests.formats.headers import known_names
from transforms.corpora.manifests.formats.table import ManifestTable, Rows
from transforms.corpora.manifests.text_file import TextFile
from transforms.utterance import printable

_DEEPEST = 40
"""Parquet's readers refuse a schema that is nested much deeper."""


def read(text: TextFile, audio_columns: tuple[str, ...]) -> ManifestTable:
    def named() -> Rows:
        for number, row in objects(text):
            yield number, dict(zip(_names(tuple(row)), row.values(), strict=True))

    types = ColumnTypes(row for _, row in named())
    return ManifestTable(text.url, types.kinds, lambda: ((n, types.fit(row)) for n, row in named()))


def objects(text: TextFile) -> Rows:
    for number, line in text.filled_lines():
        yield number, parse_object(line, f"line {number}")


def parse_object(text: str, what: str) -> dict[str, Any]:
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", "it is too large")
        raise InputError(f"{what} is not one JSON object ({cause})") from error
    if not isinstance(found, dict):
        raise InputError(f"{what} is not one JSON object")
    if text.count("[") + text.count("{") > _DEEPEST and _is_deeper(found, _DEEPEST):
        raise InputError(f"{what} is nested more than {_DEEPEST} deep")
    return found


def _is_deeper(value: Any, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    inner = value.values() if isinstance(value, dict) else value
    return not depth or any(_is_deeper(x, depth - 1) for x in inner)


@functools.lru_cache(maxsize=64)
def _names(keys: tuple[str, ...]) -> list[str]:
    return known_names([printable(key) for key in keys])
