"""Reads some of a dataset's rows with their audio, in any process."""

import array
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.export.columns import Columns, Row
from transforms.corpora.export.exported import Exported
from transforms.corpora.export.machine_text import MachineTranscripts
from transforms.storage import FileInfo, parquet


@dataclass(frozen=True)
class Rows:
    """This says where some rows are, and how they are exported."""

    dataset_url: str
    audio_column: str
    tables: list[FileInfo]
    row_numbers: list[int]
    names: list[str]
    """Each row has a table, a number there, and its `Exported.name`."""
    columns: Columns
    transcripts: MachineTranscripts | None

    def describe(self) -> list[Any]:
        """Return, as JSON's types, all that decides what `read` gives from the tables."""
        tables = [(x.url, x.stamp) for x in self.tables]
        columns = [self.columns.names, sorted(self.columns.blank)]
        model = self.transcripts and self.transcripts.model
        return [self.audio_column, tables, self.row_numbers, self.names, columns, model]

    def read(self) -> Iterator[tuple[Exported, str | bytes]]:
        """Yield each utterance with its encoded audio, or the URL of the file that holds that."""
        names = iter(self.names)
        for url, numbers in self._group_by_table():
            filled = self.transcripts.read(url) if self.transcripts else {}
            for number in numbers:
                row = parquet.read_row(url, number) | filled.get(number, {})
                yield build_utterance(row, next(names), self.columns), self._get_audio(row)

    def stamp_audio_files(self) -> list[str]:
        """Return the stamps of the files that hold the audio, if the tables do not."""
        urls = [
            self._get_audio(row)
            for url, numbers in self._group_by_table()
            if url.startswith(f"{self.dataset_url}/index/")
            for row in read_columns(url, numbers, ["path"])
        ]
        return [storage.stat(str(url)).stamp for url in urls]

    def _group_by_table(self) -> Iterator[tuple[str, list[int]]]:
        locations = zip(self.tables, self.row_numbers, strict=True)
        for url, group in itertools.groupby(locations, lambda location: location[0].url):
            yield url, [number for _, number in group]

    def _get_audio(self, row: Row) -> str | bytes:
        if isinstance(cell := row.get(self.audio_column), dict) and cell.get("bytes"):
            return bytes(cell["bytes"])
        if self.audio_column == "reference":
            raise InputError(f"{self.dataset_url} holds no references")
        return unescape_url(f"{self.dataset_url}/{row['path']}")


def read_columns(url: str, row_numbers: list[int], columns: list[str]) -> list[Row]:
    """Read these rows of a table, with those of the columns that it has."""
    # Given a list, Arrow would import pandas, while all other cores wait.
    buffer = pa.py_buffer(array.array("q", row_numbers))
    indices = pa.Array.from_buffers(pa.int64(), len(row_numbers), [None, buffer])
    return list(parquet.read(url, columns).take(indices).to_pylist())


def build_utterance(row: Row, name: str, columns: Columns) -> Exported:
    start = row.get("start")
    return Exported(
        row["id"],
        name,
        columns.get_text(row),
        columns.get_speaker(row),
        columns.carry(row),
        start if isinstance(start, int | float) else 0.0,
    )


def unescape_url(stored: str) -> str:
    """Undo the escapes with which a table stores a file name that is not UTF-8."""
    if "\\udc" not in stored or storage.exists(stored):
        return stored
    return re.sub(r"\\u(dc[89a-f][0-9a-f])", lambda x: chr(int(x[1], 16)), stored)
