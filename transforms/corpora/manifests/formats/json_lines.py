"""JSON Lines: one object a line."""

import functools
import json
from typing import Any

from kpfcp_core.errors import InputError
from transforms.corpora.manifests.columns import ColumnTypes
from transforms.corpora.manifests.formats.headers import normalise_names
from transforms.corpora.manifests.formats.table import BadRow, ManifestTable, Rows
from transforms.corpora.manifests.spans import SpanParser
from transforms.corpora.manifests.text_file import TextFile
from transforms.utterance import escape_undecodable

_decode_json = json.JSONDecoder().raw_decode
_MAX_DEPTH = 40
"""Parquet's readers refuse a schema that is nested much deeper."""


def read(text: TextFile, audio_columns: tuple[str, ...]) -> ManifestTable:
    def read_rows() -> Rows:
        for number, row in read_objects(text, keep_bad=True):
            if row:
                row = dict(zip(_normalise_keys(tuple(row)), row.values(), strict=True))
            yield number, row

    types = ColumnTypes(row for _, row in read_rows())
    spans = SpanParser(types.types, tuple)
    is_output = {"source", "method"} <= types.types.keys()  # its times cut nothing, and never fail
    if not is_output and (mixed := types.mixed.intersection(spans.columns)):
        # A bad time must not turn its column into text: correcting it would change every row.
        types = ColumnTypes(
            {name: x for name, x in row.items() if name not in mixed or not spans.is_bad(name, x)}
            for _, row in read_rows()
        )
    return ManifestTable(
        text.url, types.types, lambda: ((n, row and types.convert(row)) for n, row in read_rows())
    )


def read_objects(text: TextFile, *, keep_bad: bool = False) -> Rows:
    """Yield each line's object. With `keep_bad`, a line that is none gives a `BadRow`.

    A file that begins as one document of many lines is not JSON Lines, and is always refused.
    """
    is_first = True
    for number, line in text.numbered_lines():
        try:
            row = parse_object(line, f"line {number}")
        except InputError as error:
            if not keep_bad or (is_first and (line[0] == "[" or line[-1] in "{[,")):
                raise
            row = BadRow(str(error))
        is_first = False
        yield number, row


def parse_object(text: str, subject: str) -> dict[str, Any]:
    try:
        parsed = _load_json(text)
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", "it is too large")
        raise InputError(f"{subject} is not one JSON object ({cause})") from error
    if not isinstance(parsed, dict):
        raise InputError(f"{subject} is not one JSON object")
    if text.count("[") + text.count("{") > _MAX_DEPTH and _is_deeper(parsed, _MAX_DEPTH):
        raise InputError(f"{subject} is nested more than {_MAX_DEPTH} deep")
    return parsed


def _load_json(text: str) -> Any:
    """Do as `json.loads` does, without its slow search for spaces around a stripped line."""
    try:
        parsed, end = _decode_json(text)
    except ValueError:
        return json.loads(text)
    return parsed if end == len(text) else json.loads(text)


def _is_deeper(value: Any, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    inner = value.values() if isinstance(value, dict) else value
    return not depth or any(_is_deeper(x, depth - 1) for x in inner)


@functools.lru_cache(maxsize=64)
def _normalise_keys(keys: tuple[str, ...]) -> list[str]:
    return normalise_names([escape_undecodable(key) for key in keys])
