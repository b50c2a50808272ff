"""A dataset's rows, grouped by method and split. A row costs a few bytes until it is read."""

from __future__ import annotations

import array
import itertools
import posixpath
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.discovery.input_set import id_from_path
from transforms.corpora.export.columns import Columns, Row, is_carried
from transforms.corpora.export.exported import Exported
from transforms.corpora.export.machine_text import MachineTranscripts
from transforms.corpora.export.names import NameList
from transforms.corpora.export.rows import Rows, build_utterance, read_columns
from transforms.storage import parquet
from transforms.storage.dataset import Dataset


@dataclass
class Split:
    """The rows of one method and one split, which are exported to one folder."""

    contents: Contents
    name: str | None
    table_numbers: array.array[int] = field(default_factory=lambda: array.array("I"))
    row_numbers: array.array[int] = field(default_factory=lambda: array.array("I"))
    row_seconds: array.array[float] = field(default_factory=lambda: array.array("f"))
    first_values: dict[str, int] = field(default_factory=dict)
    """This gives the position of each column's first value that is not null."""
    seconds: float = 0.0
    machine_transcripts: int = 0
    """So many rows had no transcript, and take a recogniser's."""
    columns: Columns = field(default_factory=Columns)
    audio_names: NameList = field(default_factory=NameList)
    """This gives each row's `Exported.name`. The plan sets it, and `columns`."""

    def __len__(self) -> int:
        return len(self.row_numbers)

    def read(self, *columns: str) -> Iterator[Row]:
        """Yield each row's id and these columns, in order, without reading any audio."""
        for _, _, rows in self._read_tables(columns):
            yield from rows

    def utterances(self) -> Iterator[Exported]:
        """Yield all rows as a layout's manifests need them."""
        names = iter(self.audio_names)
        for url, numbers, rows in self._read_tables(["start", *self.columns.names]):
            filled = self.contents.read_transcripts(url)
            for number, row in zip(numbers, rows, strict=True):
                yield build_utterance(row | filled.get(number, {}), next(names), self.columns)

    def select(self, positions: Sequence[int], *, with_columns: bool) -> Rows:
        """Return the rows at these positions, in the form in which a worker reads their audio."""
        contents = self.contents
        return Rows(
            contents.dataset.url,
            contents.audio_column,
            [contents.stamps[contents.tables[self.table_numbers[x]]] for x in positions],
            [self.row_numbers[x] for x in positions],
            [self.audio_names[x] for x in positions],
            self.columns if with_columns else Columns(),
            contents.transcripts if with_columns else None,
        )

    def _read_tables(self, columns: Sequence[str]) -> Iterator[tuple[str, list[int], list[Row]]]:
        """Yield each table's URL, the numbers of this split's rows there, and those rows."""
        names = list(dict.fromkeys(["id", *columns]))
        locations = zip(self.table_numbers, self.row_numbers, strict=True)
        for table, group in itertools.groupby(locations, lambda location: location[0]):
            url, numbers = self.contents.tables[table], [number for _, number in group]
            yield url, numbers, read_columns(url, numbers, names)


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
        self.transcripts = transcripts
        self.dataset, self.audio_column = dataset, "reference" if references else "audio"
        self.tables = dataset.list_tables("index") or dataset.list_tables("audio")
        self.stamps = storage.stat_all(self.tables)
        self.fields: dict[str, pa.Field] = {}
        self.splits: dict[str, dict[str | None, Split]] = {}
        """The splits are keyed by method, and then by their names."""
        self.source_folders: set[str] = set()
        """These are the folders of the sources whose ids are bare file names."""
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
        table, filled = parquet.read(url, [*keys, *carried]), self.read_transcripts(url)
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
            split.row_seconds.append(row["duration_s"])
            split.table_numbers.append(number)
            split.row_numbers.append(index)

    def read_transcripts(self, url: str) -> dict[int, Row]:
        return self.transcripts.read(url) if self.transcripts else {}

    def check_unchanged(self) -> None:
        """Raise InputError if a job has replaced a table, since its rows may then have moved."""
        if storage.stat_all(self.tables) != self.stamps:
            raise InputError(f"{self.dataset.url} changed during the export: export it again")


def has_bare_id(row: Row) -> bool:
    """Say whether the id is only the file's name, as when audio lies outside its list's folder."""
    stem = id_from_path(posixpath.basename(row["source"]))
    return "#" not in row["source"] and stem in (row["id"], row["id"].rpartition("~")[0])
