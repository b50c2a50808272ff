"""This module writes a shard's tables and marker. Only a newer row replaces an existing one.

An id stays in one shard for good, and each of a shard's tables is replaced in one step. So at no
moment is a row absent or doubled, and running a shard again, or twice at once, does no harm.
"""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import IO

import pyarrow as pa

from schemas.records import Failure, Marker
from schemas.segments import get_input_id_column
from schemas.tables import FAILURES
from transforms.storage import parquet
from transforms.storage.dataset import Dataset
from transforms.storage.files import remove
from transforms.storage.listing import exists


@dataclass(frozen=True)
class UtteranceRows:
    """These are the rows that one utterance adds to each table, and its entries in the marker."""

    id: str
    tables: dict[str, pa.Table]
    seconds: float
    turned_down: bool
    note: str | None = None
    spilled: list[IO[bytes]] = field(default_factory=list)
    """These rows of `audio` wait in temporary files, so that one at a time is in memory."""

    def take_tables(self) -> Iterator[tuple[str, pa.Table]]:
        """Yield all the rows, each part with its table's name, and delete the temporary files."""
        yield from self.tables.items()
        for file in self.spilled:
            with file:
                yield "audio", pa.ipc.open_stream(file).read_all()


def spill_rows(rows: pa.Table) -> IO[bytes]:
    """Put rows in a temporary file, for `UtteranceRows.spilled`."""
    file = tempfile.TemporaryFile(prefix="kpfcp-")  # noqa: SIM115
    with pa.ipc.new_stream(file, rows.schema) as writer:
        writer.write_table(rows)
    file.seek(0)
    return file


class ShardWriter(contextlib.ExitStack):
    """A writer collects a shard's rows, none of which is visible before `publish`.

    `settled` lists the items finished earlier, which this run skips.
    """

    def __init__(
        self, dataset: Dataset, shard: str, schemas: dict[str, pa.Schema], settled: Marker
    ) -> None:
        super().__init__()
        self._dataset, self._shard, self._schemas = dataset, shard, schemas
        self._marker = settled
        self._new_ids: set[str] = set()
        self._drafts = {table: self.enter_context(contextlib.ExitStack()) for table in schemas}
        self._writers: dict[str, Callable[[pa.Table], None]] = {}

    def add(self, result: UtteranceRows | Failure) -> None:
        if isinstance(result, Failure):
            self._marker.failures.append(result)
            return
        for table, rows in result.take_tables():
            self._get_writer(table)(rows)
        self._new_ids.add(result.id)
        self._marker.seconds[result.id] = result.seconds
        if result.note:
            self._marker.notes[result.id] = result.note
        if result.turned_down:
            self._marker.turned_down.append(result.id)

    def postpone(self, item_id: str, reason: str) -> None:
        self._marker.postponed[item_id] = reason

    def publish(self) -> None:
        """Write the failures, the tables, then the marker, so no id is both a row and a failure."""
        for table in self._schemas:
            self._keep_old_rows(table)
        ids_with_rows, failed = self._marker.seconds, self._marker.failures
        marker = replace(
            self._marker,
            failures=[x for x in failed if x.id not in ids_with_rows],
            outdated=self._marker.outdated + [x for x in failed if x.id in ids_with_rows],
        )
        if marker.failures:
            rows = pa.Table.from_pylist([asdict(x) for x in marker.failures], FAILURES)
            parquet.write(self._get_url("failures"), [rows], self._dataset.scratch)
        else:
            remove(self._get_url("failures"))
        for draft in self._drafts.values():
            draft.close()
        remove(self._dataset.get_record_url("tries", self._shard))
        self._dataset.write_marker(self._shard, marker)
        remove(self._dataset.get_record_url("settled", self._shard))

    def _keep_old_rows(self, table: str) -> None:
        """Copy the old rows that have no replacement. They may lack a marker, so read the table."""
        if not exists(url := self._get_url(table)):
            return
        key = get_input_id_column(table)
        earlier = parquet.read(url, [key, "duration_s", "gain_db"]).to_pylist()
        kept = [row for row in earlier if row[key] not in self._new_ids]
        for row in kept:
            if row[key] not in self._marker.seconds:
                self._marker.seconds[row[key]] = row.get("duration_s") or 0.0
                if row.get("gain_db"):
                    self._marker.turned_down.append(row[key])
        if table not in self._writers and len(kept) == len(earlier):
            return
        add = self._get_writer(table)
        for rows in parquet.read_rows_except(url, self._new_ids, key) if kept else ():
            add(_cast_to_schema(rows, self._schemas[table]))

    def _get_writer(self, table: str) -> Callable[[pa.Table], None]:
        if table not in self._writers:
            url, schema = self._get_url(table), self._schemas[table]
            draft = parquet.open_writer(url, schema, self._dataset.scratch)
            self._writers[table] = self._drafts[table].enter_context(draft)
        return self._writers[table]

    def _get_url(self, table: str) -> str:
        return self._dataset.get_table_url(table, self._shard)


def _cast_to_schema(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """Cast rows to a schema, with nulls for any column that an earlier release did not write."""
    columns = [
        rows[x.name].cast(x.type) if x.name in rows.column_names else pa.nulls(len(rows), x.type)
        for x in schema
    ]
    return pa.table(columns, schema)
