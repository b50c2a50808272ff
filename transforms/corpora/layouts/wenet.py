"""WeNet's `data.list`: JSON Lines with `key`, `wav` and `txt`, or the paths of tar shards."""

import dataclasses
import re

from kpfcp_core.errors import InputError
from schemas.records import Decoding
from transforms import storage
from transforms.corpora.containers.archives import is_archive_name
from transforms.corpora.discovery.input_set import InputSet
from transforms.corpora.layouts.base import Layout
from transforms.corpora.layouts.relative_paths import RelativePathResolver
from transforms.corpora.layouts.renaming import rename_columns
from transforms.corpora.manifests.formats import AUDIO_COLUMNS, get_manifest_extension, json_lines
from transforms.corpora.manifests.formats.table import Rows
from transforms.corpora.manifests.read_manifest import add_manifest_table
from transforms.corpora.manifests.text_file import TextFile

_LISTS = ("list", "lst", "txt")
_NAMES = {"key": "id", "wav": "path", "txt": "text"}
_DECODING = Decoding(end_tolerance_s=1e9)
"""WeNet reads as much of a segment as there is."""


def read(inputs: InputSet, text: TextFile) -> bool:
    resolver = RelativePathResolver(text.url)
    if _lists_shards(text):
        _add_shards(inputs, text, resolver)
        return True
    if not _lists_utterances(text):
        return False
    table = rename_columns(json_lines.read(text, AUDIO_COLUMNS), _NAMES)

    def read_rows() -> Rows:
        for number, row in table.rows():
            if isinstance(path := row.get("path"), str) and path.strip():
                row["path"] = resolver.resolve(path.strip())
            yield number, row

    add_manifest_table(inputs, dataclasses.replace(table, rows=read_rows), decoding=_DECODING)
    inputs.note_found(text.url, "a WeNet list")
    return True


def is_manifest(text: TextFile) -> bool:
    return _lists_utterances(text) or _lists_shards(text)


def _lists_utterances(text: TextFile) -> bool:
    if get_manifest_extension(text.url) not in (*_LISTS, "json", "jsonl", "ndjson"):
        return False
    line = _get_first_line(text)
    keys = {key.lower() for key in re.findall(r'"(\w+)"\s*:', line)}
    return line.startswith("{") and {"key", "wav"} <= keys and keys.isdisjoint(AUDIO_COLUMNS)


def _lists_shards(text: TextFile) -> bool:
    return get_manifest_extension(text.url) in _LISTS and is_archive_name(_get_first_line(text))


def _get_first_line(text: TextFile) -> str:
    return text.beginning.lstrip().partition("\n")[0].strip()


def _add_shards(inputs: InputSet, text: TextFile, resolver: RelativePathResolver) -> None:
    # An archive's members are read by the layouts, so that module imports this one.
    from transforms.corpora.containers.archive_items import add_archives

    urls = []
    for number, line in text.numbered_lines():
        if not is_archive_name(line):
            raise InputError(f"line {number} is not an archive, as its first line is")
        urls.append(resolver.resolve(line))
    add_archives(inputs, list(storage.stat_all(urls).values()))
    inputs.note_found(text.url, "a list of shards")


LAYOUT = Layout("WeNet", read, is_manifest=is_manifest)
