"""A Parquet table's rows -> items. Workers read the audio and the other columns themselves."""

from __future__ import annotations

import posixpath
from dataclasses import replace
from typing import Any

import pyarrow.parquet as pq

from kpfcp_core.errors import InputError
from schemas.records import Item
from schemas.tables import DESCRIPTION, holds_audio
from transforms import storage
from transforms.corpora.found import Found, digest, guess_seconds, id_of
from transforms.corpora.lists import TIMES, items_of
from transforms.corpora.text import KNOWN, known_names
from transforms.storage import parquet

_DERIVED = ["source", "method", *(field.name for field in DESCRIPTION)]


def add_table(found: Found, entry: storage.Entry) -> None:
    url = entry.url
    schema, rows = parquet.use(url, _light_rows)
    clips = [field.name for field in schema if holds_audio(field)]
    audio = "audio" if "audio" in clips else next((x for x in clips if x != "reference"), None)
    names = dict(zip(schema.names, known_names(schema.names), strict=True))
    ours = all(name in names for name in _DERIVED)
    if ours:  # its audio is already cut to its start and duration
        rows = [{k: v for k, v in row.items() if k not in TIMES} for row in rows]
    if audio:
        items = _held_items(entry, rows, audio, ours)
    elif "path" in names.values():
        listed_in = posixpath.dirname(url) if ours else url  # our paths start at the dataset
        try:
            listed = list(items_of(list(enumerate(rows, 1)), listed_in, "row"))
        except InputError as error:
            raise InputError(f"{url}: {error}") from error
        items = [
            replace(x, row=i, stamp=digest(x.stamp, entry.stamp)) for i, x in enumerate(listed)
        ]
    else:
        raise InputError(f"{url} has neither an audio column nor one named `path`: {schema.names}")
    dropped = [audio, *(_DERIVED if ours else ())]
    for field in schema:
        if field.name not in dropped and names[field.name] not in ("id", "" if audio else "path"):
            found.add_column(field.name, field.type, url)
    for item in items:
        speaker = rows[item.row].get("speaker", rows[item.row].get("speaker_id"))
        hint = None if speaker is None else {"speaker": str(speaker)}
        found.items.append(replace(item, table=url, columns=hint))


def _light_rows(file: pq.ParquetFile) -> tuple[Any, list[dict[str, Any]]]:
    """The schema, and the columns that planning needs; of an audio column, only its path."""
    schema = file.schema_arrow
    names = dict(zip(schema.names, known_names(schema.names), strict=True))
    wanted = {*KNOWN, "source", "method", "duration_s", "speaker", "speaker_id"}
    light = [f.name for f in schema if names[f.name] in wanted and not holds_audio(f)]
    paths = [f"{f.name}.path" for f in schema if holds_audio(f) and f.name != "reference"]
    rows = file.read(light + paths, use_threads=False).to_pylist()
    rows = rows or [{} for _ in range(file.metadata.num_rows)]
    return schema, [{names[name]: value for name, value in row.items()} for row in rows]


def _held_items(
    entry: storage.Entry, rows: list[dict[str, Any]], audio: str, ours: bool
) -> list[Item]:
    stem = id_of(posixpath.basename(entry.url))
    mixtures_only = ours and any(row["method"] == "observed" for row in rows)
    items = []
    for index, row in enumerate(rows):
        if mixtures_only and row["method"] != "observed":
            continue
        path = (row.get(audio) or {}).get("path")
        name = row.get("id")
        if name in (None, ""):
            name = id_of(path.lstrip("/")) if path else f"{stem}/{index}"
        held_s = row.get("duration_s") if ours else None
        item = Item(
            str(name),
            row["source"] if ours else f"{entry.url}#{index}",
            key=digest(posixpath.dirname(entry.url), name) if ours else digest(entry.url, index),
            stamp=entry.stamp,
            cost_s=guess_seconds("", entry.size / len(rows), held_s),
            row=index,
            audio_column=audio,
        )
        items.append(item)
    return items
