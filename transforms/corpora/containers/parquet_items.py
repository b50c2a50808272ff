"""Parquet tables' rows -> items. Workers read the audio and the other columns themselves."""

from __future__ import annotations

import functools
import posixpath
from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from schemas.records import Item
from schemas.tables import holds_audio, read_features
from transforms import storage
from transforms.corpora.containers.embedded_audio import cell_column
from transforms.corpora.discovery.input_set import (
    InputSet,
    ReaderPolicy,
    guess_seconds,
    hash_json,
    id_from_path,
    split_into_batches,
)
from transforms.corpora.discovery.repeats import Repeats
from transforms.corpora.discovery.splits import split_of_file
from transforms.corpora.manifests.formats.headers import known_names
from transforms.corpora.manifests.formats.table import ManifestTable, Rows
from transforms.corpora.manifests.manifest_row import rows_to_items
from transforms.corpora.manifests.read_manifest import DERIVED, audio_columns, listed_rows
from transforms.corpora.manifests.spans import concerns_span
from transforms.storage import parquet

_FOR_PLANNING = ("id", "reference", "method", "source", "speaker", "speaker_id", "split")
_BATCH_ROWS = 8192


def add_tables(found: InputSet, entries: list[storage.FileInfo], root: str | None = None) -> None:
    """Tables that were named together, or found below `root`."""
    tables = [_Table(entry, root, found.policy) for entry in entries]
    apart = _ids_collide([table for table in tables if table.split])
    for table in tables:
        table.add_columns(found)
        found.opened += table.linked_files()
        found.parts.append(functools.partial(table.items, apart))
    if splits := dict.fromkeys(table.split for table in tables if table.split):
        found.recognised(root or entries[0].url, f"Parquet with the splits {', '.join(splits)}")


def _ids_collide(tables: list[_Table]) -> bool:
    """Whether two splits have an id in common."""
    if len({table.split for table in tables}) < 2:
        return False
    anywhere, in_split = Repeats(), Repeats()
    for table in tables:
        for ids in split_into_batches(item.id for item in table.items(False)):
            if anywhere.count(ids) != in_split.count([(table.split, name) for name in ids]):
                return True
    return False


class _Table:
    def __init__(self, entry: storage.FileInfo, root: str | None, policy: ReaderPolicy) -> None:
        self._entry, self._url, self._policy = entry, entry.url, policy
        with parquet.opened(entry.url) as file:
            self._schema, self._count = file.schema_arrow, file.metadata.num_rows
            self._linking = _columns_without_bytes(file.metadata)
        stored = self._schema.names
        self._names = dict(zip(stored, known_names(stored), strict=True))
        self._ours = all(name in stored for name in DERIVED)
        self._cells = cell_column(self._schema)
        self._paths = audio_columns(list(self._names.values()))
        if self._paths == ["source"] and "est_t60_s" in stored and not self._ours:
            self._cells = None
        if not self._cells and self._paths[0] not in self._names.values():
            raise InputError(
                f"{entry.url} has neither an audio column nor one named `path`: {stored}"
            )
        plain = not policy.detects_layouts or self._ours or not self._cells or "split" in stored
        self.split = (
            None if plain else split_of_file(entry.url, root or posixpath.dirname(entry.url))
        )

    def add_columns(self, found: InputSet) -> None:
        dropped = [self._cells, *(DERIVED if self._ours else ())]
        features = read_features(self._schema)
        for field in self._schema:
            used = self._names[field.name] in ("id", *([] if self._cells else self._paths))
            if field.name in dropped or used:
                continue
            found.add_column(field.name, field.type, self._url)
            if field.name in features:
                first = found.features.setdefault(field.name, features[field.name])
                if _labels(first) != _labels(features[field.name]):
                    raise InputError(
                        f"{self._url}: the column {field.name!r} has other labels in another table"
                    )
        if self.split:
            found.add_layout_columns({"split": pa.string()}, self._url)

    def linked_files(self) -> Iterator[str]:
        """Yield the files that audio cells name in place of holding their bytes."""
        for column in () if self._ours else self._linking:
            with parquet.opened(self._url) as file:
                for batch in file.iter_batches(columns=[f"{column}.path"], use_threads=False):
                    cells = filter(None, batch.column(0).to_pylist())
                    yield from (storage.resolve(x["path"], self._url) for x in cells if x["path"])

    def items(self, apart: bool) -> Iterator[Item]:
        """With `apart`, the split leads each id."""
        if self._cells:
            return self._held(self._cells, f"{self.split}/" if apart and self.split else "")
        listed_in = posixpath.dirname(self._url) if self._ours else self._url  # the dataset's paths
        kinds = {self._names[field.name]: field.type for field in self._schema}
        listing = ManifestTable(listed_in, kinds, self._rows, "row")
        rows = listed_rows(listing, [x for x in ("speaker", "speaker_id", "split") if x in kinds])
        hinted = (row._replace(columns=_hints(row.columns or {})) for row in rows)
        return rows_to_items(hinted, listed_in, self._entry, policy=self._policy)

    def _held(self, column: str, prefix: str) -> Iterator[Item]:
        url, ours = self._url, self._ours
        stem, stamp = id_from_path(posixpath.basename(url)), self._entry.stamp
        first = next((x.name for x in self._schema if holds_audio(x) and x.name != "reference"), "")
        if column not in ("audio", first):  # format 1 read that first column
            stamp = hash_json(stamp, column)
        mixtures_only = ours and any(row["method"] == "observed" for _, row in self._rows())
        seen = set()
        for number, row in self._rows():
            index = number - 1
            if mixtures_only and row["method"] != "observed":
                continue
            path = (row.get(column) or {}).get("path")
            if (name := row.get("id")) in (None, ""):
                name = id_from_path(path.lstrip("/")) if path else f"{stem}/{index}"
            if ours and name in seen:
                continue
            if ours:
                seen.add(name)
            yield Item(
                id=f"{prefix}{name}",
                source=row["source"] if ours else f"{url}#{index}",
                key=hash_json(posixpath.dirname(url), name) if ours else hash_json(url, index),
                stamp=stamp,
                cost_s=guess_seconds(
                    "", self._entry.size / self._count, row["duration_s"] if ours else None
                ),
                columns=_hints({"split": self.split} | row),
                table=url,
                row=index,
                audio_column=column,
            )

    def _rows(self) -> Rows:
        """Only the columns that planning needs; of the audio column, only its path."""
        wanted = {*_FOR_PLANNING, *self._paths}
        light = [
            field.name
            for field in self._schema
            if not pa.types.is_struct(field.type)
            and (self._names[field.name] in wanted or concerns_span(self._names[field.name]))
        ]
        if self._cells and self._schema.field(self._cells).type.get_field_index("path") >= 0:
            light.append(f"{self._cells}.path")
        if not light:
            yield from ((number, {}) for number in range(1, self._count + 1))
            return
        number = 1
        with parquet.opened(self._url) as file:
            for batch in file.iter_batches(_BATCH_ROWS, columns=light, use_threads=False):
                names = [self._names[name] for name in batch.schema.names]
                values = zip(*(column.to_pylist() for column in batch.columns), strict=True)
                yield from enumerate((dict(zip(names, x, strict=True)) for x in values), number)
                number += len(batch)


def _columns_without_bytes(metadata: Any) -> set[str]:
    """Find the audio columns in which some cell has a path and, by the footer, may lack bytes."""
    leaves = {metadata.schema.column(index).path: index for index in range(metadata.num_columns)}
    return {
        name
        for leaf, index in leaves.items()
        if leaf.endswith(".bytes") and f"{(name := leaf.removesuffix('.bytes'))}.path" in leaves
        for group in range(metadata.num_row_groups)
        if "." not in name
        if not (known := metadata.row_group(group).column(index).statistics) or known.null_count
    }


def _hints(row: dict[str, Any]) -> dict[str, Any] | None:
    """What the planner and the trainer use before any row is loaded."""
    hints = {"speaker": row.get("speaker", row.get("speaker_id")), "split": row.get("split")}
    return {name: str(value) for name, value in hints.items() if value is not None} or None


def _labels(feature: Any) -> Any:
    return feature.get("names") if isinstance(feature, dict) else None
