"""Means and confidence intervals from `scores/`, with every method on the same utterances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kpfcp_core.array_types import RealArray
from kpfcp_core.methods.registry import INPUT_METHOD
from kpfcp_core.metrics.confidence import compute_margin
from kpfcp_core.metrics.scorer import Column, list_columns
from pipelines.planning.scorer_selection import get_declared_scorers
from transforms import storage
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

_MAX_CONDITIONS = 6


def read_columns(urls: list[str], columns: list[str]) -> pa.Table | None:
    """Read those columns of all the files, and add `file`: each row's index into `urls`."""

    def read(index: int) -> pa.Table:
        table = parquet.read(urls[index], columns)
        return table.append_column("file", pa.array(np.full(len(table), index, np.int32)))

    parts = storage.map_in_threads(read, range(len(urls)))
    return pa.concat_tables(parts, promote_options="default").combine_chunks() if parts else None


@dataclass(frozen=True)
class Mean:
    value: float
    margin: float | None
    """The margin is half of the 95% confidence interval."""
    count: int


def compute_mean(values: RealArray, sources: RealArray) -> Mean | None:
    """Average the values that are not NaN. `sources` has a number for the recording of each."""
    known = ~np.isnan(values)
    values = values[known].astype(float)
    if not len(values):
        return None
    # The rows of one recording are not independent, so the error is summed by recording.
    sources = np.unique(sources[known], return_inverse=True)[1]
    groups = sources if sources.any() else np.arange(len(values))
    margin = compute_margin(np.bincount(groups, values), np.bincount(groups))
    return Mean(float(values.mean()), margin, len(values))


class ScoreTable:
    """Holds each score as a matrix of (utterances, methods), with NaN for a null."""

    def __init__(
        self, table: pa.Table, files: list[str], methods: list[str], columns: list[Column]
    ) -> None:
        (ids, row), (names, column) = _factorise(table["id"]), _factorise(table["method"])
        present = names.to_pylist()
        self.methods = [x for x in methods if x in present] + [
            x for x in present if x not in methods
        ]
        column = np.array([self.methods.index(name) for name in present])[column]
        first = np.unique(row, return_index=True)[1]
        self._ids, self._files, self._file = ids, files, table["file"].to_numpy()[first]
        self._source = _factorise(table["source"])[1][first]
        self.columns = {x.name: x for x in columns if x.name in table.column_names}
        self.values: dict[str, RealArray] = {}
        for metric in self.columns:
            self.values[metric] = np.full((len(ids), len(present)), np.nan)
            self.values[metric][row, column] = table[metric].to_numpy()
        self.conditions: dict[float | None, RealArray] = {}
        if "t60_s" in table.column_names and pa.types.is_floating(table["t60_s"].type):
            t60_s = table["t60_s"].to_numpy()[first]
            if len(levels := np.unique(t60_s[~np.isnan(t60_s)])) <= _MAX_CONDITIONS:
                self.conditions = {float(level): t60_s == level for level in levels}
        if len(self.conditions) != 1:
            self.conditions[None] = np.ones(len(ids), bool)
        reasons = pc.value_counts(table["reason"].drop_null()).to_pylist()
        self.reasons = sorted(((x["counts"], x["values"]) for x in reasons), reverse=True)

    @classmethod
    def read(cls, dataset: Dataset) -> ScoreTable | None:
        run, files = dataset.require_run(), dataset.list_tables("scores")
        columns = list_columns(get_declared_scorers(run, "scores"))
        columns = [column for column in columns if column.type is not str]
        names = ["id", "source", "method", "t60_s", "reason", *(x.name for x in columns)]
        table = read_columns(files, names)
        return cls(table, files, run.settings.get("methods", []), columns) if table else None

    def __len__(self) -> int:
        return len(self._ids)

    def locate(self, index: int) -> tuple[str, str]:
        """Return an utterance's id, and its file in `scores/`."""
        return self._ids[index].as_py(), self._files[self._file[index]]

    def select(self, metric: str, method: str, *, gain: bool = False) -> RealArray:
        """Return one method's scores or gains, with NaN wherever any method lacks that score."""
        matrix = self.values[metric]
        values = matrix[:, self.methods.index(method)]
        if gain:
            values = values - matrix[:, self.methods.index(INPUT_METHOD)]
        return np.where(np.isnan(matrix).any(axis=1), np.nan, values)

    def average(
        self, metric: str, method: str, t60_s: float | None = None, *, gain: bool = False
    ) -> Mean | None:
        values = self.select(metric, method, gain=gain)
        return compute_mean(
            np.where(self.conditions.get(t60_s, True), values, np.nan), self._source
        )


def _factorise(column: pa.ChunkedArray) -> tuple[Any, RealArray]:
    encoded = pc.dictionary_encode(column.combine_chunks(), null_encoding="encode")
    return encoded.dictionary, encoded.indices.to_numpy()
