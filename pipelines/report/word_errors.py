"""Reads the counts that `--asr` stored in `quality/`, and gives each method's corpus figures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from kpfcp_core.array_types import RealArray
from kpfcp_core.metrics.asr.error_rates import ErrorRates, compare_error_rates
from kpfcp_core.metrics.asr.scorer import ERROR_COLUMNS, HEARD_COLUMNS
from pipelines.report.measures import list_compared_methods
from pipelines.report.method_rows import read_method_rows
from transforms import storage
from transforms.storage.dataset import Dataset

_COUNTS = [x.name for x in HEARD_COLUMNS + ERROR_COLUMNS if x.type is int]


@dataclass(frozen=True)
class WordCounts:
    """Holds each column as (methods, inputs), with NaN where an input has no transcript.

    Besides the stored counts, `source` is equal for the segments or mixtures of one recording,
    and `file` and `row` say where a row is stored.
    """

    NO_INTERVAL: ClassVar[str] = (
        "no confidence interval without recordings that changed differently"
    )

    model: str
    methods: list[str]
    files: list[str]
    columns: dict[str, RealArray]

    @classmethod
    def read(cls, dataset: Dataset) -> WordCounts | None:
        run = dataset.require_run()
        if not (asr := run.settings.get("score", {}).get("asr")):
            return None
        methods, files = list_compared_methods(run), dataset.list_tables("quality")
        parts = storage.map_in_threads(partial(_read_file, files, methods), range(len(files)))
        if not any(part["row"].size for part in parts):
            return None
        columns = {name: np.concatenate([part[name] for part in parts], 1) for name in parts[0]}
        return cls(asr["model"], methods, files, columns)

    def compare(self, method: int) -> ErrorRates | None:
        """Return a method's word error rates, or None if no transcript has a word."""
        known = ~np.isnan(self.columns["words"][method])
        counts = [self.columns[x.name][method, known] for x in ERROR_COLUMNS]
        if not counts[0].sum():
            return None
        sources, groups = np.unique(self.columns["source"][method, known], return_inverse=True)
        if len(sources) > 1:  # else the segments of the one recording are all there is to sample
            counts = [np.bincount(groups, x) for x in counts]
        return compare_error_rates(*counts)

    def format_changed(self, method: int) -> str:
        """Format the edits between the two transcripts, as a share of the words heard before."""
        changed = self.columns["asr_words_changed"][method].sum()
        heard = self.columns["asr_words_before"][method].sum()
        return f"{changed:,.0f} of {heard:,.0f}" + (f" ({changed / heard:.1%})" if heard else "")

    def format_coverage(self) -> str:
        words = self.columns["words"][0]
        total = np.nansum(words)
        if not (known := int(np.isfinite(words).sum())):
            return "no input has a transcript, so there is no word error rate"
        return f"{known:,} of {len(words):,} inputs have a transcript, {total:,.0f} words"

    def format_lines(self) -> list[str]:
        lines = [f"Speech recognition by {self.model}: {self.format_coverage()}"]
        for index, method in enumerate(self.methods):
            if rates := self.compare(index):
                lines.append(
                    f"Word error rate with {method}: {rates.before:.1%} -> {rates.after:.1%}, "
                    f"a change of {rates.format_change(' points', '95% confidence interval ')}"
                    + (f" ({self.NO_INTERVAL})" if rates.margin is None else "")
                )
            else:
                lines.append(f"Words changed by {method}: {self.format_changed(index)}")
        return lines


def _read_file(files: list[str], methods: list[str], index: int) -> dict[str, RealArray]:
    table, rows, sources = read_method_rows(files[index], methods, _COUNTS)
    stored = [name for name in _COUNTS if name in table.column_names]
    if "word_errors_after" not in stored:  # so a column `words` is the input's own
        stored = [name for name in stored if name != "words"]
    columns = dict.fromkeys(_COUNTS, np.full(rows.shape, np.nan))
    columns |= {name: table[name].to_numpy()[rows].astype(float) for name in stored}
    columns["source"] = np.broadcast_to(sources, rows.shape)
    return columns | {"file": np.full_like(rows, index), "row": rows}
