"""NeMo's manifests: JSON Lines with `audio_filepath`, `offset`, `duration` and `text`."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.records import Decoding
from transforms import storage
from transforms.corpora.containers import limits
from transforms.corpora.discovery.input_set import InputSet, prefix_errors
from transforms.corpora.export.exported import Destination, to_json
from transforms.corpora.export.splits import Split
from transforms.corpora.layouts import nemo_tarred
from transforms.corpora.layouts.base import Layout, Writer
from transforms.corpora.layouts.relative_paths import RelativePathResolver, WorkingFolderFallback
from transforms.corpora.layouts.renaming import rename_columns
from transforms.corpora.manifests.formats import (
    AUDIO_COLUMNS,
    get_manifest_extension,
    read_manifest_table,
)
from transforms.corpora.manifests.formats.table import ManifestTable, Rows
from transforms.corpora.manifests.manifest_row import ManifestRow
from transforms.corpora.manifests.read_manifest import add_manifest_table
from transforms.corpora.manifests.spans import ORIGINAL
from transforms.corpora.manifests.text_file import TextFile

_MANIFEST = "manifest.json"
_OTHER_AUDIO = ("audio_filename", "audio_file")
"""NeMo would load the file that such a column names, which is not the dry one."""
_WHOLE_FILE = (0, "0", "0.0")
_DECODING = Decoding(end_tolerance_s=1e9)
"""NeMo reads as much of a segment as there is."""


def read(inputs: InputSet, text: TextFile, only: dict[int, str] | None = None) -> bool:
    """Read a manifest. For a tarred set, `only` may pick some of its shards, by number."""
    if not is_manifest(text):
        return False
    table = read_manifest_table(text)
    if "path" not in table.types and (alias := [x for x in _OTHER_AUDIO if x in table.types]):
        table = rename_columns(table, {alias[0]: "path", "offset": "start"})
    columns_before = set(inputs.columns)
    steps: list[Callable[[ManifestRow], ManifestRow]] = []
    fallback = WorkingFolderFallback(text.url)
    locator = nemo_tarred.MemberLocator(text.url, shards := _find_shards(inputs, table))
    if only and not shards:
        return False
    if shards:
        table = _pick_shards(table, locator, only) if only else table
        steps.append(lambda row: row if row.problem else locator.locate(row))
    if "text_filepath" in table.types:
        steps.append(_TranscriptFiles(inputs, table).add_text)

    def read_rows() -> Rows:
        for number, row in table.rows():
            if row.get("duration") in _WHOLE_FILE:
                row["duration"] = None
            if "path" in row and not shards:
                row["path"] = fallback.prepare(row["path"])
            yield number, row
        locator.report_unread(inputs)

    def amend(row: ManifestRow) -> ManifestRow:
        if fallback.moved and (source := fallback.moved.pop(row.source, None)):
            row = row._replace(source=source)
        for step in steps:
            row = step(row)
        return row

    add_manifest_table(inputs, dataclasses.replace(table, rows=read_rows), amend, _DECODING)
    if "text_filepath" in table.types:
        inputs.add_layout_columns({"text": pa.string()}, text.url)
    if shards:  # a dataset may have been begun with the bare archives
        nemo_tarred.mark_derived_files(inputs, text.url, shards)
        inputs.layout_columns |= inputs.columns.keys() - columns_before
        inputs.note_found(next(iter(shards.values())).rpartition("/")[0], "a NeMo tarred set")
    else:
        inputs.note_found(text.url, "a NeMo manifest")
    inputs.ledger.mark_manifest(text.url)
    return True


def read_archives(inputs: InputSet, urls: list[str]) -> list[str]:
    """Read the shards of a tarred set through its manifest, and return those."""
    taken: list[str] = []
    for manifest, shards in nemo_tarred.group_by_manifest(urls).items():
        with prefix_errors(manifest):
            if read(inputs, TextFile(manifest), shards):
                taken += shards.values()
    return taken


def is_manifest(text: TextFile) -> bool:
    if get_manifest_extension(text.url) not in ("json", "jsonl", "ndjson"):
        return False
    first_line = text.beginning.lstrip().partition("\n")[0]
    has_alias = any(f'"{name}"' in first_line for name in _OTHER_AUDIO)
    is_generic = any(f'"{name}"' in first_line.lower() for name in AUDIO_COLUMNS)
    return '"audio_filepath"' in text.beginning or (has_alias and not is_generic)


def _find_shards(inputs: InputSet, table: ManifestTable) -> dict[int, str]:
    """Find the tar files that hold the audio, unless the first row's is a file of its own."""
    is_named_as_tarred = "tarred" in table.url.rpartition("/")[2] or "/sharded_" in table.url
    if "shard_id" not in table.types and not is_named_as_tarred:
        return {}
    path = next((row["path"] for _, row in table.rows() if "path" in row), None)
    if not isinstance(path, str) or storage.stat(storage.resolve(path, table.url)).stamp:
        return {}
    return nemo_tarred.find_shards(inputs, table.url)


def _pick_shards(
    table: ManifestTable, locator: nemo_tarred.MemberLocator, numbers: dict[int, str]
) -> ManifestTable:
    def read_rows() -> Rows:
        rows = table.rows()
        return (x for x in rows if not x[1] or locator.is_in(x[1].get("shard_id"), numbers))

    return dataclasses.replace(table, rows=read_rows)


class _TranscriptFiles:
    """A row that has no `text` takes it from the file that its `text_filepath` names."""

    def __init__(self, inputs: InputSet, table: ManifestTable) -> None:
        self._resolver = RelativePathResolver(table.url)
        urls = list(filter(None, (self._find(row) for _, row in table.rows())))
        inputs.ledger.mark_manifest(*urls)
        inputs.opened += urls

    def add_text(self, row: ManifestRow) -> ManifestRow:
        columns = row.columns or {}
        if row.problem or not (url := self._find(columns)):
            return row
        try:
            with prefix_errors(url):
                (text := TextFile(url)).read_bytes(limits.SIDE_FILE_BYTES)
                words = " ".join(filter(None, map(str.strip, text.lines())))
        except InputError as error:
            return row._replace(problem=f"its text_filepath: {error}")
        return row._replace(columns=columns | {"text": words})

    def _find(self, row: dict[str, Any]) -> str | None:
        path = row.get("text_filepath")
        is_used = row.get("text") is None and isinstance(path, str) and path.strip()
        return self._resolver.resolve(os.path.expanduser(str(path).strip())) if is_used else None


def write(split: Split, destination: Destination) -> None:
    with destination.open_lines(_MANIFEST) as add:
        for utterance in split.utterances():
            recording = destination.write_audio(utterance)
            row = {"audio_filepath": recording.url, "duration": recording.seconds}
            row |= {"text": utterance.text or "", "id": utterance.id}
            if utterance.speaker is not None and "speaker" not in utterance.columns:
                row["speaker"] = utterance.speaker
            for name, value in utterance.columns_for(recording).items():
                row.setdefault(ORIGINAL + name if name in _OTHER_AUDIO else name, value)
            if not row.get("text_filepath"):
                row.pop("text_filepath", None)
            elif not utterance.text:  # NeMo would prefer even an empty text to the file
                del row["text"]
            add(to_json(row))


LAYOUT = Layout(
    "NeMo",
    read,
    nemo_tarred.find_manifests,
    write=Writer(write, lambda _: [_MANIFEST]),
    is_manifest=is_manifest,
    read_archives=read_archives,
)
