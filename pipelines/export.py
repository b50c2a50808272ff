"""`kpfcp export`: a dataset's audio -> files, alone or with a layout's manifests."""

from __future__ import annotations

import math
import posixpath
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import click
import pyarrow as pa

from kpfcp_core.errors import InputError
from pipelines.progress import progress_bar
from transforms import storage
from transforms.corpora.cards import split_label
from transforms.corpora.columns import SPEAKER, TEXT
from transforms.corpora.exported import Destination, Exported
from transforms.corpora.found import id_of
from transforms.corpora.layouts import LAYOUTS
from transforms.corpora.layouts.base import Layout
from transforms.corpora.lists import DERIVED
from transforms.corpora.spans import as_description
from transforms.storage import parquet
from transforms.storage.dataset import Dataset
from transforms.storage.naming import Namer, file_name

Row = dict[str, Any]

_NOT_CARRIED = ("id", "path", "duration", *DERIVED)


def export(
    source: str,
    target: str,
    container: str,
    method: str | None = None,
    *,
    references: bool = False,
    overwrite: bool = False,
    layout: str | None = None,
) -> int:
    """Write below `target`, or `target/<method>` for several methods. Returns how many clips."""
    dataset = Dataset(storage.normalise(source))
    settings = dataset.require_run().settings
    methods = settings.get("methods", [settings.get("method", "observed")])
    if method and method not in methods:
        raise InputError(f"{source} has no method {method!r}, only {', '.join(methods)}")
    wanted = [method] if method else methods[:1] if references else methods
    tables = dataset.tables("index") or dataset.tables("audio")
    if not tables:
        raise InputError(f"{source} holds no audio")
    destination = Destination(storage.normalise(target), container, overwrite)
    contents = _Contents(dataset, tables, references)
    count = sum(len(contents.places.get(name, ())) for name in wanted)
    with progress_bar("Exporting", count) as show:
        for name in wanted:
            below = destination.below(name.replace(":", "-") if len(wanted) > 1 else "")
            if layout:
                _write_layout(contents, name, LAYOUTS[layout], below, show)
                continue
            namer = Namer(as_files=True)
            for row in contents.rows(contents.places.get(name, []), show):
                path = file_name(namer.claim(file_name(row["id"])))
                below.audio(Exported(row["id"], path, contents.audio(row)), "")
    return count


@dataclass(frozen=True, slots=True)
class _Place:
    table: str
    index: int
    split: str | None


class _Contents:
    """What a dataset holds, known before any audio is read."""

    def __init__(self, dataset: Dataset, tables: list[str], references: bool) -> None:
        self._dataset, self._references, self._done = dataset, references, 0
        self.schema = parquet.use(tables[0], lambda file: file.schema_arrow)
        self.places: dict[str, list[_Place]] = {}
        """By method."""
        self.folders: set[str] = set()
        """Of the sources whose ids are bare file names."""
        for table in tables:
            rows = parquet.read(table, ["id", "method", "source", "split"]).to_pylist()
            for index, row in enumerate(rows):
                split = None if row.get("split") in (None, "") else split_label(str(row["split"]))
                self.places.setdefault(row["method"], []).append(_Place(table, index, split))
                if _lost_its_folder(row):
                    self.folders.add(posixpath.dirname(row["source"]) + "/")

    def rows(self, places: list[_Place], show: Callable[[float], object]) -> Iterator[Row]:
        try:
            for place in places:
                show(self._done)
                self._done += 1
                yield parquet.row(place.table, place.index)
        finally:
            parquet.forget()

    def audio(self, row: Row) -> str | bytes:
        if isinstance(cell := row.get("reference" if self._references else "audio"), dict):
            return bytes(cell["bytes"])
        if self._references:
            raise InputError(f"{self._dataset.url} holds no references")
        return f"{self._dataset.url}/{row['path']}"

    def filled(self, places: list[_Place], names: list[str]) -> set[str]:
        """The columns that hold anything in these rows."""
        by_table: dict[str, list[int]] = {}
        for place in places:
            by_table.setdefault(place.table, []).append(place.index)
        filled: set[str] = set()
        for table, indices in by_table.items():
            if unknown := [name for name in names if name not in filled]:
                rows = parquet.read(table, unknown).take(indices)
                filled |= {x for x in rows.column_names if rows[x].null_count < len(rows)}
        return filled


def _write_layout(
    contents: _Contents,
    method: str,
    layout: Layout,
    destination: Destination,
    show: Callable[[float], object],
) -> None:
    """Each split has a folder, if there are several."""
    assert layout.write
    splits: dict[str | None, list[_Place]] = {}
    for place in contents.places.get(method, []):
        splits.setdefault(place.split, []).append(place)
    blanks = _carried(contents, list(splits.values()), layout.uniform)
    root = posixpath.commonprefix(list(contents.folders)).rfind("/") + 1
    folders = {}
    for split, places in splits.items():
        alone = len(splits) == 1 and not (split and layout.uniform)
        folders[split] = "" if alone else split or "unsplit"
        namer = Namer(as_files=True)

        def utterance(row: Row, namer: Namer = namer, split: str | None = split) -> Exported:
            name = row["id"].removeprefix(f"{row.get('split')}/") if split else row["id"]
            if len(contents.folders) > 1 and _lost_its_folder(row):
                name = id_of(row["source"][root:])
            own = {x: blanks[x] if row.get(x) is None else _as_json(row[x]) for x in blanks}
            text, speaker = (_first(own, names) for names in (TEXT, SPEAKER))
            columns = {as_description(name): value for name, value in own.items()}
            path = file_name(namer.claim(file_name(name)))
            return Exported(row["id"], path, contents.audio(row), text, speaker, columns)

        layout.write(map(utterance, contents.rows(places, show)), destination.below(folders[split]))
    if layout.finish:
        layout.finish(folders, destination)


def _carried(contents: _Contents, splits: list[list[_Place]], uniform: bool) -> dict[str, Any]:
    """The columns for the manifests, each with what stands for a null."""
    own = [x for x in contents.schema if x.name not in _NOT_CARRIED]
    binary = [x.name for x in own if re.search(r"binary|\barray: ", str(x.type))]
    filled = [contents.filled(x, [x.name for x in own if x.name not in binary]) for x in splits]
    blanks: dict[str, Any] = {}
    left_out = [name for name in binary if name not in ("audio", "reference")]
    for field in own:
        if all(field.name in its for its in filled) or (
            not uniform and any(field.name in its for its in filled)
        ):
            blanks[field.name] = None
        elif any(field.name in its for its in filled):
            if field.type == pa.string():
                blanks[field.name] = ""
            else:
                left_out.append(field.name)
    if left_out:
        click.echo(f"Columns that this layout cannot hold: {', '.join(left_out)}", err=True)
    return blanks


def _lost_its_folder(row: Row) -> bool:
    """As the ids of a list do, whose audio lies outside its own folder."""
    stem = id_of(posixpath.basename(row["source"]))
    return "#" not in row["source"] and stem in (row["id"], row["id"].rpartition("~")[0])


def _first(columns: Row, names: tuple[str, ...]) -> str | None:
    lowered = {name.lower(): value for name, value in columns.items()}
    return next((str(lowered[name]) for name in names if lowered.get(name) is not None), None)


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _as_json(inner) for name, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
