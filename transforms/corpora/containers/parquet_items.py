"""Reading Parquet rows into items. Workers read the audio and the other columns themselves."""

from __future__ import annotations

import functools
import posixpath
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from kpfcp_core.methods.registry import INPUT_METHOD
from schemas.records import Item
from schemas.tables import METHOD_SETTINGS, holds_audio, read_features
from transforms import storage
from transforms.corpora.containers.embedded_audio import find_audio_cell_column
from transforms.corpora.discovery.input_set import (
    InputSet,
    ReaderPolicy,
    guess_seconds,
    hash_json,
    id_from_path,
    split_into_batches,
)
from transforms.corpora.discovery.ledger import Use
from transforms.corpora.discovery.repeats import RepeatCounter
from transforms.corpora.discovery.splits import split_from_path
from transforms.corpora.manifests.formats.headers import normalise_names
from transforms.corpora.manifests.formats.table import ManifestTable, Rows
from transforms.corpora.manifests.manifest_row import rows_to_items
from transforms.corpora.manifests.read_manifest import OUTPUT_COLUMNS, find_audio_columns, read_rows
from transforms.corpora.manifests.spans import is_span_column
from transforms.storage import parquet
from transforms.storage.audio_files import name_method_folders

_PLANNING_COLUMNS = ("id", "reference", "method", "source", "speaker", "speaker_id", "split")
_BATCH_ROWS = 8192


def add_tables(inputs: InputSet, infos: list[storage.FileInfo], root: str | None = None) -> None:
    """Add tables that were named together, or found below `root`."""
    tables = [_Table(info, root, inputs.policy) for info in infos]
    prefix_split = _ids_collide([table for table in tables if table.split])
    for info, table in zip(infos, tables, strict=True):
        table.add_columns(inputs)
        inputs.ledger.mark([info.url], Use.AUDIO if table.has_audio else Use.MANIFEST)
        inputs.opened += (linked := list(table.linked_files()))
        inputs.ledger.mark(linked, Use.AUDIO)
        inputs.parts.append(functools.partial(table.read_items, prefix_split))
    if splits := dict.fromkeys(table.split for table in tables if table.split):
        inputs.note_found(root or infos[0].url, f"Parquet with the splits {', '.join(splits)}")


def _ids_collide(tables: list[_Table]) -> bool:
    """Say whether two splits have an id in common."""
    if len({table.split for table in tables}) < 2:
        return False
    anywhere, in_split = RepeatCounter(), RepeatCounter()
    for table in tables:
        for ids in split_into_batches(item.id for item in table.read_items(False)):
            if anywhere.count(ids) != in_split.count([(table.split, name) for name in ids]):
                return True
    return False


class _Table:
    def __init__(self, info: storage.FileInfo, root: str | None, policy: ReaderPolicy) -> None:
        self._info, self._url, self._policy = info, info.url, policy
        with parquet.open_reader(info.url) as file:
            self._schema, self._row_count = file.schema_arrow, file.metadata.num_rows
            self._link_columns = _find_link_columns(file.metadata)
        stored = self._schema.names
        self._names = dict(zip(stored, normalise_names(stored), strict=True))
        self._is_output = all(name in stored for name in OUTPUT_COLUMNS)
        self._cell_column = find_audio_cell_column(self._schema)
        self._path_columns = find_audio_columns(list(self._names.values()))
        if self._path_columns == ["source"] and "est_t60_s" in stored and not self._is_output:
            self._cell_column = None
        if not self._cell_column and self._path_columns[0] not in self._names.values():
            raise InputError(
                f"{info.url} has neither an audio column nor one named `path`: {stored}"
            )
        self.has_audio = bool(self._cell_column)
        self.split: str | None = None
        is_foreign_audio = self._cell_column and not self._is_output
        if policy.detects_layouts and is_foreign_audio and "split" not in stored:
            self.split = split_from_path(info.url, root or posixpath.dirname(info.url))

    def add_columns(self, inputs: InputSet) -> None:
        ours = (*OUTPUT_COLUMNS, *METHOD_SETTINGS.names) if self._is_output else ()
        dropped = [self._cell_column, *ours]
        features = read_features(self._schema)
        consumed = ["id"] if self._cell_column else ["id", *self._path_columns]
        for field in self._schema:
            if field.name in dropped or self._names[field.name] in consumed:
                continue
            inputs.add_column(field.name, field.type, self._url)
            if field.name in features:
                first = inputs.features.setdefault(field.name, features[field.name])
                if _get_labels(first) != _get_labels(features[field.name]):
                    raise InputError(
                        f"{self._url}: the column {field.name!r} has other labels in another table"
                    )
        if self.split:
            inputs.add_layout_columns({"split": pa.string()}, self._url)

    def linked_files(self) -> Iterator[str]:
        """Yield the files that audio cells name in place of holding their bytes."""
        for column in () if self._is_output else self._link_columns:
            with parquet.open_reader(self._url) as file:
                for batch in file.iter_batches(columns=[f"{column}.path"], use_threads=False):
                    cells = filter(None, batch.column(0).to_pylist())
                    yield from (storage.resolve(x["path"], self._url) for x in cells if x["path"])

    def read_items(self, prefix_split: bool) -> Iterator[Item]:
        """Yield the rows' items. With `prefix_split`, each id begins with its split."""
        if self._cell_column:
            prefix = f"{self.split}/" if prefix_split and self.split else ""
            return self._read_cell_items(self._cell_column, prefix)
        # A dataset's paths start at its own folder, which is above its tables'.
        listed_in = posixpath.dirname(self._url) if self._is_output else self._url
        types = {self._names[field.name]: field.type for field in self._schema}
        manifest = ManifestTable(listed_in, types, self._read_rows, "row")
        rows = read_rows(manifest, [x for x in ("speaker", "speaker_id", "split") if x in types])
        slim_rows = (row._replace(columns=_pick_planning_values(row.columns or {})) for row in rows)
        return rows_to_items(slim_rows, listed_in, self._info, policy=self._policy)

    def _read_cell_items(self, column: str, prefix: str) -> Iterator[Item]:
        url, is_output = self._url, self._is_output
        stem, stamp = id_from_path(posixpath.basename(url)), self._info.stamp
        first = next((x.name for x in self._schema if holds_audio(x) and x.name != "reference"), "")
        if column not in ("audio", first):  # older releases read the first, so redo theirs
            stamp = hash_json(stamp, column)
        mixtures_only = INPUT_METHOD in self._methods and not self._method_folders
        seen = set()
        for number, row in self._read_rows():
            index = number - 1
            if mixtures_only and row["method"] != INPUT_METHOD:
                continue
            path = (row.get(column) or {}).get("path")
            if (name := row.get("id")) in (None, ""):
                name = id_from_path(path.lstrip("/")) if path else f"{stem}/{index}"
            if is_output and name in seen:
                continue
            if is_output:
                seen.add(name)
            yield Item(
                id=f"{prefix}{name}",
                source=row["source"] if is_output else f"{url}#{index}",
                key=hash_json(posixpath.dirname(url), name) if is_output else hash_json(url, index),
                stamp=stamp,
                cost_s=guess_seconds(
                    "", self._info.size / self._row_count, row["duration_s"] if is_output else None
                ),
                columns=_pick_planning_values({"split": self.split} | row),
                table=url,
                row=index,
                audio_column=column,
            )

    @functools.cached_property
    def _methods(self) -> list[str]:
        if not self._is_output:
            return []
        return list(map(str, parquet.read(self._url, ["method"])["method"].unique().to_pylist()))

    @functools.cached_property
    def _method_folders(self) -> dict[str, str]:
        """Every method's output is an input, unless the table holds mixtures with references."""
        references = [x for x in self._schema if x.name == "reference" and holds_audio(x)]
        several = len(self._methods) > 1 and not (references and INPUT_METHOD in self._methods)
        return name_method_folders(self._methods) if several else {}

    def _read_rows(self) -> Rows:
        """Yield the rows, in which the ids of several methods begin with their folders' names."""
        for number, row in self._read_stored_rows():
            if (folder := self._method_folders.get(row.get("method", ""))) and row.get("id"):
                row["id"] = f"{folder}{row['id']}"
            yield number, row

    def _read_stored_rows(self) -> Rows:
        """Yield only the columns that planning needs, and of the audio column only its path."""
        wanted = {*_PLANNING_COLUMNS, *self._path_columns}
        columns = [
            field.name
            for field in self._schema
            if is_span_column(self._names[field.name])
            or (self._names[field.name] in wanted and not pa.types.is_struct(field.type))
        ]
        cell = self._cell_column
        if cell and self._schema.field(cell).type.get_field_index("path") >= 0:
            columns.append(f"{cell}.path")
        if not columns:
            yield from ((number, {}) for number in range(1, self._row_count + 1))
            return
        number = 1
        with parquet.open_reader(self._url) as file:
            for batch in file.iter_batches(_BATCH_ROWS, columns=columns, use_threads=False):
                names = [self._names[name] for name in batch.schema.names]
                values = zip(*(column.to_pylist() for column in batch.columns), strict=True)
                yield from enumerate((dict(zip(names, x, strict=True)) for x in values), number)
                number += len(batch)


def _find_link_columns(metadata: Any) -> set[str]:
    """Find the audio columns in which some cell has a path and, by the footer, may lack bytes."""
    leaves = {metadata.schema.column(index).path: index for index in range(metadata.num_columns)}
    return {
        name
        for leaf, index in leaves.items()
        if leaf.endswith(".bytes") and f"{(name := leaf.removesuffix('.bytes'))}.path" in leaves
        for group in range(metadata.num_row_groups)
        if "." not in name
        if not (statistics := metadata.row_group(group).column(index).statistics)
        or statistics.null_count
    }


def _pick_planning_values(row: dict[str, Any]) -> dict[str, Any] | None:
    """Return the columns that the planner and the trainer use before any row is loaded."""
    values = {"speaker": row.get("speaker", row.get("speaker_id")), "split": row.get("split")}
    return {name: str(value) for name, value in values.items() if value is not None} or None


def _get_labels(feature: Any) -> Any:
    return feature.get("names") if isinstance(feature, dict) else None
