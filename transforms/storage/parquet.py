"""This module writes Parquet files atomically on any storage, and reads them whole or by row."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from kpfcp_core.errors import InputError
from schemas.tables import holds_audio
from transforms.storage.faults import StorageError, error_text, is_local_fault
from transforms.storage.files import atomic_write
from transforms.storage.ranges import open_file

Row = dict[str, Any]

_AUDIO_ROWS_PER_GROUP = 16
_GROUP_BYTES = 32 << 20
_cache = threading.local()


@contextlib.contextmanager
def open_reader(url: str) -> Iterator[pq.ParquetFile]:
    """Open a Parquet file, and raise InputError if it is missing or corrupt."""
    with _translate_errors(url), open_file(url) as file:
        yield _parse(file, url)


def read_schema(url: str) -> pa.Schema:
    with open_reader(url) as file:
        return file.schema_arrow


def read(url: str, columns: list[str] | None = None) -> pa.Table:
    """Read the whole table, or those of `columns` that it has."""
    with open_reader(url) as file:
        names = file.schema_arrow.names
        return file.read([x for x in columns or names if x in names], use_threads=False)


def read_rows_except(url: str, ids: set[str], column: str = "id") -> Iterator[pa.Table]:
    """Yield the table's row groups, without the rows that have these ids in the column."""
    unwanted = pa.array(ids, pa.string())
    with open_reader(url) as file:
        for index in range(file.num_row_groups):
            group = file.read_row_group(index, use_threads=False)
            yield group.filter(pc.invert(pc.is_in(group[column], unwanted)))


def read_rows(url: str, indices: list[int], columns: list[str]) -> list[Row]:
    """Read some rows, with those of `columns` that the table has. Only their groups are read."""
    rows: dict[int, Row] = {}
    with open_reader(url) as file:
        names, stop = [x for x in columns if x in file.schema_arrow.names], 0
        for group in range(file.num_row_groups) if names else ():
            start, stop = stop, stop + file.metadata.row_group(group).num_rows
            if wanted := [index for index in indices if start <= index < stop]:
                table = file.read_row_group(group, names, use_threads=False)
                rows |= zip(
                    wanted, table.take([x - start for x in wanted]).to_pylist(), strict=True
                )
    return [rows.get(index, {}) for index in indices]


def write(url: str, tables: list[pa.Table], scratch: str | None = None) -> None:
    with open_writer(url, tables[0].schema, scratch) as add:
        for table in tables:
            add(table)


@contextlib.contextmanager
def open_writer(
    url: str, schema: pa.Schema, scratch: str | None = None
) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that adds rows. One row group is buffered; the file appears at the end."""
    group_rows = _AUDIO_ROWS_PER_GROUP if any(map(holds_audio, schema)) else None
    flat_columns = [field.name for field in schema if not pa.types.is_nested(field.type)]
    buffered: list[pa.Table] = []
    rows = size = 0

    def flush() -> None:
        nonlocal rows, size
        if buffered:
            writer.write_table(pa.concat_tables(buffered), group_rows)
        buffered.clear()
        rows = size = 0

    def add(table: pa.Table) -> None:
        nonlocal rows, size
        buffered.append(table)
        rows, size = rows + len(table), size + table.nbytes
        if size >= _GROUP_BYTES or (group_rows and rows >= group_rows):
            flush()

    with (
        atomic_write(url, scratch) as draft,
        open(draft, "wb") as file,
        pq.ParquetWriter(file, schema, write_statistics=flat_columns) as writer,
    ):
        yield add
        flush()


def read_row(url: str, index: int) -> Row:
    """Read one row. The open file is cached, so rows read in order cost one pass over it."""
    cursor = _cache.__dict__.pop("cursor", None)
    with _translate_errors(url):
        if cursor is None or cursor.url != url:
            cursor = _RowCursor(url)
        row = cursor.read_row(index)
    _cache.cursor = cursor
    return row


def clear_cache() -> None:
    """Close the file that `read_row` has cached."""
    _cache.__dict__.pop("cursor", None)


class _RowCursor:
    def __init__(self, url: str) -> None:
        self.url, self._file = url, open_file(url)
        self._table = _parse(self._file, url)
        self._batches: Iterator[pa.RecordBatch] = iter(())
        self._batch: Any = ()
        self._start = self._group_end = 0
        """These are the indices of the batch's first row, and of the row after its group."""

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def read_row(self, index: int) -> Row:
        if not self._start <= index < self._group_end:
            self._open_group(index)
        while index >= self._start + len(self._batch):
            self._start += len(self._batch)
            self._batch = next(self._batches)
        return dict(self._batch.slice(index - self._start, 1).to_pylist()[0])

    def _open_group(self, index: int) -> None:
        self._group_end, self._batch = 0, ()
        for group in range(self._table.num_row_groups):
            self._start = self._group_end
            self._group_end += self._table.metadata.row_group(group).num_rows
            if index < self._group_end:
                self._batches = self._table.iter_batches(8, [group], use_threads=False)
                return
        raise InputError(f"{self.url} has no row {index}")


@contextlib.contextmanager
def _translate_errors(url: str) -> Iterator[None]:
    """Raise InputError for a bad file (to Arrow, an OSError with no errno), else StorageError."""
    try:
        yield
    except (pa.ArrowInvalid, OSError) as error:
        if is_local_fault(error):
            raise StorageError(f"cannot read {url}: {error_text(error)}") from error
        if type(error) in (pa.ArrowInvalid, OSError):
            raise InputError(f"{url} is corrupt: {error}") from error
        raise InputError(f"cannot read {url}: {error_text(error)}") from error


def _parse(file: Any, url: str) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    except pa.ArrowInvalid as error:
        raise InputError(f"{url} is not a whole Parquet file: {error}") from error
