"""Parquet files on any storage: writing them whole, and reading single rows."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from kpfcp_core.errors import InputError
from schemas.tables import holds_audio
from transforms import storage

R = TypeVar("R")
Row = dict[str, Any]

_AUDIO_ROWS_A_GROUP = 16
_cursor = threading.local()


def use(url: str, action: Callable[[pq.ParquetFile], R]) -> R:
    """Open a file for one action, which storage may retry."""

    def attempt(fs: Any, path: str) -> R:
        with fs.open(path, "rb") as file:
            return action(_parse(file, url))

    try:
        return storage.call("read", url, attempt)
    except OSError as error:
        raise InputError(f"cannot read {url}: {storage.describe(error)}") from error


def read(url: str, columns: list[str] | None = None) -> pa.Table:
    """The table, or those of `columns` that it has."""

    def select(file: pq.ParquetFile) -> pa.Table:
        names = file.schema_arrow.names
        return file.read([x for x in columns or names if x in names], use_threads=False)

    return use(url, select)


def write(url: str, tables: list[pa.Table], scratch: str | None = None) -> None:
    schema = tables[0].schema
    audio = any(holds_audio(field) for field in schema)
    plain = [field.name for field in schema if not pa.types.is_nested(field.type)]
    with (
        storage.publishing(url, scratch) as draft,
        open(draft, "wb") as file,
        pq.ParquetWriter(file, schema, write_statistics=plain) as writer,
    ):
        writer.write_table(pa.concat_tables(tables), _AUDIO_ROWS_A_GROUP if audio else None)


def row(url: str, index: int) -> Row:
    """One row. The file stays open, so rows asked for in order cost one pass in little memory."""

    def attempt(fs: Any, path: str) -> Row:
        at, position, rows, last = _cursor.__dict__.pop("state", (None, 0, None, None))
        if at != url or not position <= index <= position + 64:
            position, rows = index - 1, _rows_from(fs, path, url, index)
        for _ in range(index - position):
            last = next(rows, None)
        if last is None:
            raise InputError(f"{url} has no row {index}")
        _cursor.state = (url, index, rows, last)
        return dict(last)

    try:
        return storage.call("read", url, attempt)
    except OSError as error:
        raise InputError(f"cannot read {url}: {storage.describe(error)}") from error


def forget() -> None:
    """Close the file that `row` holds open."""
    _cursor.__dict__.pop("state", None)


def _rows_from(fs: Any, path: str, url: str, index: int) -> Iterator[Row]:
    with fs.open(path, "rb") as file:
        table = _parse(file, url)
        for group in range(table.num_row_groups):
            if index >= (count := table.metadata.row_group(group).num_rows):
                index -= count
                continue
            try:
                for batch in table.iter_batches(8, [group], use_threads=False):
                    for at in range(index, len(batch)):
                        yield batch.slice(at, 1).to_pylist()[0]
                    index = max(index - len(batch), 0)
            except (pa.ArrowInvalid, OSError) as error:
                if isinstance(error, OSError) and (error.errno or not storage.is_local(url)):
                    raise
                raise InputError(f"{url} is corrupt: {error}") from error


def _parse(file: Any, url: str) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    except pa.ArrowInvalid as error:
        raise InputError(f"{url} is not a whole Parquet file: {error}") from error
