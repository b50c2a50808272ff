"""One utterance's rows wait in a file until the dataset's schemas are known.

The file is a zip of Arrow streams and JSON. Only the run that wrote it reads it.
"""

from __future__ import annotations

import hashlib
import io
import zipfile
from dataclasses import dataclass, field, replace

import pyarrow as pa

from schemas.records import Failure, Item, Marker, encode_items, from_json
from transforms.output.table_types import TableTypes, Types, make_table
from transforms.storage.shard_writer import UtteranceRows

_TIMINGS = ("network_s", "filter_s")


@dataclass(frozen=True)
class StagedRows:
    """These are one utterance's rows, or its failure, and its entries in a shard's records."""

    item: Item
    marker: Marker
    tables: dict[str, pa.Table] = field(default_factory=dict)
    """These lack the utterance's own columns."""
    columns: pa.Table = field(default_factory=lambda: pa.table({}))
    """This has one row: the utterance's own columns."""

    def describe(self) -> TableTypes:
        tables = {name: _get_types(table) for name, table in self.tables.items()}
        methods = self.tables.get("audio") or self.tables.get("scores")
        names = tuple(methods["method"].to_pylist()) if methods else ()
        return TableTypes(tables, _get_types(self.columns), names)

    def finish(
        self, name: str, schemas: dict[str, pa.Schema], column_names: dict[str, str]
    ) -> UtteranceRows | Failure:
        """Return the rows with this id, in the dataset's schemas and with the own columns."""
        if self.marker.failures:
            return replace(self.marker.failures[0], id=name)
        own = {
            new: self.columns[old][0].as_py()
            for new, old in column_names.items()
            if old in self.columns.schema.names
        }
        tables = {
            table: make_table(
                [own | row | {"id": name} for row in rows.to_pylist()], schemas[table]
            )
            for table, rows in self.tables.items()
        }
        seconds, note = self.marker.seconds[self.item.id], self.marker.notes.get(self.item.id)
        return UtteranceRows(name, tables, seconds, bool(self.marker.turned_down), note)

    def compute_digest(self) -> str:
        """Hash the contents. An utterance that is computed twice has the same digest."""
        digest = hashlib.sha256(self.marker.to_bytes())
        for table in (*self.tables.values(), self.columns):
            digest.update(
                _encode(table.select([x for x in table.schema.names if x not in _TIMINGS]))
            )
        return digest.hexdigest()[:32]

    def to_bytes(self) -> bytes:
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            archive.writestr("item.json", next(encode_items([self.item])))
            archive.writestr("marker.json", self.marker.to_bytes())
            archive.writestr("columns", _encode(self.columns))
            for name, table in self.tables.items():
                archive.writestr(f"tables/{name}", _encode(table))
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> StagedRows:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            tables = {
                name.removeprefix("tables/"): _decode(archive.read(name))
                for name in archive.namelist()
                if name.startswith("tables/")
            }
            item = Item(**from_json(archive.read("item.json")))
            marker = Marker.from_bytes(archive.read("marker.json"))
            return cls(item, marker, tables, _decode(archive.read("columns")))


def _get_types(table: pa.Table) -> Types:
    return {column.name: column.type for column in table.schema}


def _encode(table: pa.Table) -> bytes:
    with pa.ipc.new_stream(sink := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def _decode(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
