"""A dataset's rows, grouped by method and split. A row costs a few bytes until it is read."""

from __future__ import annotations

import array
import itertools
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.discovery.input_set import id_from_path
from transforms.corpora.export.columns import Columns, is_carried
from transforms.corpora.export.exported import Exported
from transforms.corpora.export.machine_text import MachineTranscripts
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

Row = dict[str, Any]


@dataclass
class Split:
    """The rows of one method and one split, which are exported to one folder."""

    contents: Contents
    name: str | None
    table_numbers: array.array[int] = field(default_factory=lambda: array.array("I"))
    row_numbers: array.array[int] = field(default_factory=lambda: array.array("I"))
    first_values: dict[str, int] = field(default_factory=dict)
    """This gives the position of each column's first value that is not null."""
    seconds: float = 0.0
    machine_transcripts: int = 0
    """So many rows had no transcript, and take a recogniser's."""
    columns: Columns = field(default_factory=Columns)
    audio_names: list[str] = field(default_factory=list)
    """This gives each row's `Exported.name`. The plan sets it, and `columns`."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    def read(self, *columns: str) -> Iterator[Row]:
        """Yield each row's id and these columns, in order, without reading any audio."""
        names = list(dict.fromkeys(["id", *columns]))
        locations = zip(self.table_numbers, self.row_numbers, strict=True)
        for number, group in itertools.groupby(locations, lambda location: location[0]):
            table = parquet.read(self.contents.tables[number], names)
            yield from table.take([index for _, index in group]).to_pylist()

    def utterances(self, positions: Iterable[int] | None = None) -> Iterator[Exported]:
        """Yield the rows at these positions, or all rows, each with its audio."""
        for position in range(len(self)) if positions is None else positions:
            row = self.contents.read_row(self.table_numbers[position], self.row_numbers[position])
            start = row.get("start")
            yield Exported(
                row["id"],
                self.audio_names[position],
                self.contents.get_audio(row),
                self.columns.get_text(row),
                self.columns.get_speaker(row),
                self.columns.carry(row),
                start if isinstance(start, int | float) else 0.0,
            )


class Contents:
    """This is what a dataset holds, as far as can be known without reading its audio."""

    def __init__(
        self,
        dataset: Dataset,
        *,
        references: bool,
        where: str | None = None,
        transcripts: MachineTranscripts | None = None,
    ) -> None:
        """Take the rows for which the SQL in `where` holds, and fill in missing transcripts."""
        self._transcripts = transcripts
        self.dataset, self._audio_column = dataset, "reference" if references else "audio"
        self.tables = dataset.list_tables("index") or dataset.list_tables("audio")
        self._stamps = storage.stat_all(self.tables)
        self.fields: dict[str, pa.Field] = {}
        self.splits: dict[str, dict[str | None, Split]] = {}
        """The splits are keyed by method, and then by their names."""
        self.source_folders: set[str] = set()
        """These are the folders of the sources whose ids are bare file names."""
        self.on_row: Callable[[], object] = lambda: None
        """It is called for each row whose audio is read."""
        self.left_out_count: dict[str, int] = defaultdict(int)
        self.left_out_seconds: dict[str, float] = defaultdict(float)
        """These add up, by method, the rows that `where` did not keep."""
        is_kept: Iterator[object] = itertools.repeat(True)
        if where is not None and self.tables:
            from transforms.corpora.export.where import match_rows  # only then, as it loads DuckDB

            is_kept = iter(match_rows(dataset, self.tables, where))
        for number, url in enumerate(self.tables):
            self._add_table(number, url, is_kept)

    def _add_table(self, number: int, url: str, is_kept: Iterator[object]) -> None:
        schema = parquet.read_schema(url)
        self.fields |= {x.name: x for x in schema if x.type != pa.null()}
        carried = [x.name for x in schema if is_carried(x)]
        keys = ["id", "method", "source", "duration_s"]
        table, filled = parquet.read(url, [*keys, *carried]), self._read_transcripts(url)
        has_value = {name: table[name].is_valid().to_pylist() for name in carried}
        keys = [x for x in (*keys, "split") if x in table.column_names]
        for index, row in enumerate(table.select(keys).to_pylist()):
            if has_bare_id(row):  # of any row, so that no file's name depends on `where`
                self.source_folders.add(posixpath.dirname(row["source"]) + "/")
            if not next(is_kept):
                self.left_out_count[row["method"]] += 1
                self.left_out_seconds[row["method"]] += row["duration_s"]
                continue
            name = None if row.get("split") in (None, "") else str(row["split"])
            splits = self.splits.setdefault(row["method"], {})
            if name not in splits:
                splits[name] = Split(self, name)
            split = splits[name]
            for column in has_value.keys() - split.first_values.keys():
                if has_value[column][index]:
                    split.first_values[column] = len(split)
            for column in filled.get(index, ()):
                self.fields.setdefault(column, pa.field(column, pa.string()))
                split.first_values.setdefault(column, len(split))
            split.machine_transcripts += index in filled
            split.seconds += row["duration_s"]
            split.table_numbers.append(number)
            split.row_numbers.append(index)

    def _read_transcripts(self, url: str) -> dict[int, Row]:
        return self._transcripts.read(url) if self._transcripts else {}

    def read_row(self, number: int, index: int) -> Row:
        self.on_row()
        url = self.tables[number]
        return parquet.read_row(url, index) | self._read_transcripts(url).get(index, {})

    def check_unchanged(self) -> None:
        """Raise InputError if a job has replaced a table, since its rows may then have moved."""
        if storage.stat_all(self.tables) != self._stamps:
            raise InputError(f"{self.dataset.url} changed during the export: export it again")

    def get_audio(self, row: Row) -> str | bytes:
        """Return a row's encoded audio, or the URL of the file that holds it."""
        if isinstance(cell := row.get(self._audio_column), dict) and cell.get("bytes"):
            return bytes(cell["bytes"])
        if self._audio_column == "reference":
            raise InputError(f"{self.dataset.url} holds no references")
        return unescape_url(f"{self.dataset.url}/{row['path']}")


def unescape_url(stored: str) -> str:
    """Undo the escapes with which a table stores a file name that is not UTF-8."""
    if "\\udc" not in stored or storage.exists(stored):
        return stored
    return re.sub(r"\\u(dc[89a-f][0-9a-f])", lambda x: chr(int(x[1], 16)), stored)


def has_bare_id(row: Row) -> bool:
    """Say whether the id is only the file's name, as when audio lies outside its list's folder."""
    stem = id_from_path(posixpath.basename(row["source"]))
    return "#" not in row["source"] and stem in (row["id"], row["id"].rpartition("~")[0])
