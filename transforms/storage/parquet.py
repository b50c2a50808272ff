"""Parquet files on any storage: writing them whole, and reading single rows."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from kpfcp_core.errors import InputError
from schemas.tables import holds_audio
from transforms.storage.faults import StorageError, error_text, is_local_fault
from transforms.storage.files import atomic_write
from transforms.storage.ranges import open_file

R = TypeVar("R")
Row = dict[str, Any]

_AUDIO_ROWS_A_GROUP = 16
_GROUP_BYTES = 32 << 20
_held = threading.local()


@contextlib.contextmanager
def opened(url: str) -> Iterator[pq.ParquetFile]:
    """Raises InputError for a file that is missing or broken."""
    with _judged(url), open_file(url) as file:
        yield _parse(file, url)


def with_file(url: str, action: Callable[[pq.ParquetFile], R]) -> R:
    with opened(url) as file:
        return action(file)


def read(url: str, columns: list[str] | None = None) -> pa.Table:
    """The table, or those of `columns` that it has."""
    with opened(url) as file:
        names = file.schema_arrow.names
        return file.read([x for x in columns or names if x in names], use_threads=False)


def groups(url: str) -> Iterator[pa.Table]:
    """The table, a row group at a time."""
    with opened(url) as file:
        for index in range(file.num_row_groups):
            yield file.read_row_group(index, use_threads=False)


def write(url: str, tables: list[pa.Table], scratch: str | None = None) -> None:
    with writing(url, tables[0].schema, scratch) as add:
        for table in tables:
            add(table)


@contextlib.contextmanager
def writing(
    url: str, schema: pa.Schema, scratch: str | None = None
) -> Iterator[Callable[[pa.Table], None]]:
    """Yields `add(rows)`. One row group is held in memory, and the file appears at the end."""
    group_rows = _AUDIO_ROWS_A_GROUP if any(map(holds_audio, schema)) else None
    plain = [field.name for field in schema if not pa.types.is_nested(field.type)]
    held: list[pa.Table] = []
    rows = size = 0

    def flush() -> None:
        nonlocal rows, size
        if held:
            writer.write_table(pa.concat_tables(held), group_rows)
        held.clear()
        rows = size = 0

    def add(table: pa.Table) -> None:
        nonlocal rows, size
        held.append(table)
        rows, size = rows + len(table), size + table.nbytes
        if size >= _GROUP_BYTES or (group_rows and rows >= group_rows):
            flush()

    with (
        atomic_write(url, scratch) as draft,
        open(draft, "wb") as file,
        pq.ParquetWriter(file, schema, write_statistics=plain) as writer,
    ):
        yield add
        flush()


def read_row(url: str, index: int) -> Row:
    """One row. The file stays open, so rows asked for in order cost one pass in little memory."""
    cursor = _held.__dict__.pop("cursor", None)
    with _judged(url):
        if cursor is None or cursor.url != url:
            cursor = _Cursor(url)
        found = cursor.read_row(index)
    _held.cursor = cursor
    return found


def clear_cache() -> None:
    """Close the file that `read_row` holds open."""
    _held.__dict__.pop("cursor", None)


class _Cursor:
    def __init__(self, url: str) -> None:
        self.url, self._file = url, open_file(url)
        self._table = _parse(self._file, url)
        self._batches: Iterator[pa.RecordBatch] = iter(())
        self._batch: Any = ()
        self._start = self._group_end = 0
        """The numbers of the batch's first row, and of the row after its group."""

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
def _judged(url: str) -> Iterator[None]:
    """Arrow raises an OSError with no number for a file's own damage."""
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
