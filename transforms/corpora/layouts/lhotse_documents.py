"""The three forms in which Lhotse saves a manifest: JSON Lines, a JSON array, and YAML."""

import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

from kpfcp_core.errors import InputError
from transforms.corpora.containers import limits
from transforms.corpora.manifests.formats import get_manifest_extension
from transforms.corpora.manifests.formats.json_lines import read_objects
from transforms.corpora.manifests.formats.table import BadRow, Rows
from transforms.corpora.manifests.text_file import TextFile

EXTENSIONS = ("jsonl", "json", "ndjson", "yaml")

_LHOTSE_KEY = re.compile(r'\b(sources|supervisions|tracks|recording_id)"?\s*:|\b\w+Cut\b')
_SPACE = re.compile(r"\s*")
_YAML_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_MAX_DEPTH = 40


def read_first_entry(text: TextFile) -> dict[str, Any]:
    """Return a manifest's first entry, or an empty one if the file cannot be Lhotse's."""
    if get_manifest_extension(text.url) not in EXTENSIONS:
        return {}
    if _is_one_document(text) and not _LHOTSE_KEY.search(text.beginning):
        return {}
    return next((entry for _, entry in read_entries(text) if entry), {})


def read_entries(text: TextFile) -> Rows:
    """Yield each entry with the number of its first line. One that is no object is a `BadRow`."""
    if not _is_one_document(text):
        return read_objects(text, keep_bad=True)
    read = _read_yaml if get_manifest_extension(text.url) == "yaml" else _read_json_array
    return (
        (number, x if isinstance(x, dict) else BadRow("it is not an object"))
        for number, x in read(text)
    )


def _is_one_document(text: TextFile) -> bool:
    return get_manifest_extension(text.url) == "yaml" or text.beginning.lstrip().startswith("[")


def _read_json_array(text: TextFile) -> Iterator[tuple[int, Any]]:
    """Parse one entry at a time, since the parsed array would take many times its text's size."""
    document = text.read_bytes(limits.JSON_ARRAY_BYTES).decode(text.encoding)

    def skip_space(position: int) -> int:
        space = _SPACE.match(document, position)
        return space.end() if space else position

    decode, number, counted = json.JSONDecoder().raw_decode, 1, 0
    position = skip_space(document.index("[") + 1)
    while not document.startswith("]", position):
        number, counted = number + document.count("\n", counted, position), position
        try:
            entry, position = decode(document, position)
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is too large")
            line = getattr(error, "lineno", number)
            raise InputError(f"line {line} is not valid JSON ({cause})") from error
        yield number, entry
        position = skip_space(position)
        position = skip_space(position + document.startswith(",", position))
    if skip_space(position + 1) < len(document):
        line = number + document.count("\n", counted, position)
        raise InputError(f"line {line} ends its JSON array, but more follows")


def _read_yaml(text: TextFile) -> Iterator[tuple[int, Any]]:
    """Parse one entry of the list at a time. Each begins with a dash in the first column."""
    first, lines = 1, list[str]()
    for number, line in enumerate(text.lines(), 1):
        if line.startswith("- ") and lines:
            yield from _parse_yaml(first, "\n".join(lines))
            first, lines = number, []
        lines.append(line)
    yield from _parse_yaml(first, "\n".join(lines))


def _parse_yaml(number: int, document: str) -> Iterator[tuple[int, Any]]:
    """Refuse what Lhotse never writes, and what would let a few lines fill memory or the stack."""
    try:
        depth = 0
        for event in yaml.parse(document, _YAML_LOADER):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > _MAX_DEPTH or isinstance(event, yaml.AliasEvent):
                raise yaml.YAMLError(f"it has an alias, or is nested more than {_MAX_DEPTH} deep")
        entries = yaml.load(document, _YAML_LOADER)
    except (yaml.YAMLError, ValueError) as error:
        cause = getattr(error, "problem", error)
        raise InputError(f"the entry at line {number} is not Lhotse's YAML ({cause})") from error
    if isinstance(entries, list):
        yield from ((number, entry) for entry in entries)
