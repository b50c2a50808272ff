"""A shard's tables and marker. Rows that are already there give way only to newer rows.

An id stays in one shard for good, and each of a shard's tables is replaced in one step. So at no
moment is a row absent or doubled, and running a shard again, or twice at once, does no harm.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from schemas.records import Failure, Marker
from schemas.tables import FAILURES
from transforms.storage import parquet
from transforms.storage.dataset import Dataset
from transforms.storage.files import remove
from transforms.storage.listing import exists


@dataclass(frozen=True)
class Rows:
    """One utterance's result."""

    id: str
    tables: dict[str, pa.Table]
    seconds: float
    turned_down: bool
    note: str | None = None


class ShardWriter(contextlib.ExitStack):
    """Nothing appears before `publish`. `settled` accounts for the items that are not done now."""

    def __init__(
        self, dataset: Dataset, shard: str, schemas: dict[str, pa.Schema], settled: Marker
    ) -> None:
        super().__init__()
        self._dataset, self._shard, self._schemas = dataset, shard, schemas
        self._marker = settled
        self._new: set[str] = set()
        self._drafts = {table: self.enter_context(contextlib.ExitStack()) for table in schemas}
        self._adders: dict[str, Callable[[pa.Table], None]] = {}

    def add(self, result: Rows | Failure) -> None:
        if isinstance(result, Failure):
            self._marker.failures.append(result)
            return
        for table, rows in result.tables.items():
            self._adder(table)(rows)
        self._new.add(result.id)
        self._marker.seconds[result.id] = result.seconds
        if result.note:
            self._marker.notes[result.id] = result.note
        if result.turned_down:
            self._marker.turned_down.append(result.id)

    def postpone(self, name: str, reason: str) -> None:
        self._marker.postponed[name] = reason

    def publish(self) -> None:
        """Failures first, so that no id is ever both there and among the rows; the marker last."""
        for table in self._schemas:
            self._carry_over(table)
        had_rows, failed = self._marker.seconds, self._marker.failures
        marker = replace(
            self._marker,
            failures=[x for x in failed if x.id not in had_rows],
            outdated=self._marker.outdated + [x for x in failed if x.id in had_rows],
        )
        if marker.failures:
            rows = pa.Table.from_pylist([asdict(x) for x in marker.failures], FAILURES)
            parquet.write(self._url("failures"), [rows], self._dataset.scratch)
        else:
            remove(self._url("failures"))
        for draft in self._drafts.values():
            draft.close()
        remove(self._dataset.record("tries", self._shard))
        self._dataset.write_marker(self._shard, marker)
        remove(self._dataset.record("settled", self._shard))

    def _carry_over(self, table: str) -> None:
        """Keep the rows that have no replacement. The table says which there are: a marker may
        never have been written for them."""
        if not exists(url := self._url(table)):
            return
        earlier = parquet.read(url, ["id", "duration_s", "gain_db"]).to_pylist()
        kept = [row for row in earlier if row["id"] not in self._new]
        for row in kept:
            if row["id"] not in self._marker.seconds:
                self._marker.seconds[row["id"]] = row.get("duration_s") or 0.0
                if row.get("gain_db"):
                    self._marker.turned_down.append(row["id"])
        if table not in self._adders and len(kept) == len(earlier):
            return
        add, replaced = self._adder(table), pa.array(self._new, pa.string())
        for group in parquet.groups(url) if kept else ():
            rows = group.filter(pc.invert(pc.is_in(group["id"], replaced)))
            add(_conformed(rows, self._schemas[table]))

    def _adder(self, table: str) -> Callable[[pa.Table], None]:
        if table not in self._adders:
            draft = parquet.writing(self._url(table), self._schemas[table], self._dataset.scratch)
            self._adders[table] = self._drafts[table].enter_context(draft)
        return self._adders[table]

    def _url(self, table: str) -> str:
        return self._dataset.table(table, self._shard)


def _conformed(rows: pa.Table, schema: pa.Schema) -> pa.Table:
    """An earlier release's rows may lack a column."""
    columns = [
        rows[x.name].cast(x.type) if x.name in rows.column_names else pa.nulls(len(rows), x.type)
        for x in schema
    ]
    return pa.table(columns, schema)
