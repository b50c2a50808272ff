"""Reads the numbers of `survey/` or `quality/` without the text, so a million rows stay small."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass

import numpy as np
import pyarrow.compute as pc

from kpfcp_core.array_types import RealArray
from kpfcp_core.methods.registry import add_default_argument, list_recommended_methods
from kpfcp_core.metrics.scorer import Column, Need, list_columns
from kpfcp_core.settings import FilterSettings
from pipelines.planning.scorer_selection import get_declared_scorers
from transforms import storage
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

REVERBERANT_T60_S, REVERBERANT_C50_DB = 0.3, 20
"""A recording needs drying if its T60 is above the first, and its C50 below the second."""
HARMFUL_LOSS_DB, HARMFUL_DNSMOS_FALL = 15, 0.3


@dataclass(frozen=True)
class Measures:
    """Holds each numeric column as an array, with NaN for a null. It has one method's rows."""

    method: str | None
    """A survey has no method, and its values are all in `before`."""
    columns: dict[str, Column]
    seconds: RealArray
    before: dict[str, RealArray]
    after: dict[str, RealArray]
    reasons: list[tuple[str, int]]
    files: list[str]
    locations: RealArray
    """Each row has two numbers: the index of its file, and its row number there."""

    @classmethod
    def read(cls, dataset: Dataset) -> Measures | None:
        run = dataset.require_run()
        if run.job == "survey":
            method, table_name = None, "survey"
        elif "score" in run.settings:
            method = choose_method(run.settings.get("methods") or [run.settings["method"]])
            table_name = "quality"
        else:
            return None
        scorers, files = get_declared_scorers(run, table_name), dataset.list_tables(table_name)
        columns = {x.name: x for x in list_columns(scorers) if x.type is not str}
        single = {x.name for y in scorers.values() if Need.INPUT in y.needs for x in y.columns}
        before = {x: f"{x}_before" if method else x for x in columns if x not in single}
        after = {x: x if x in single else f"{x}_after" for x in columns if method}
        names = [*before.values(), *after.values(), "duration_s"]

        def read(index: int) -> tuple[RealArray, RealArray, Counter[str]]:
            table = parquet.read(files[index], [*names, "reason", *(["method"] if method else [])])
            rows = np.arange(len(table), dtype=np.int32)
            if method:
                rows = rows[pc.equal(table["method"], method).to_numpy()]
            numbers = np.array([table[name].to_numpy()[rows] for name in names], np.float32)
            reasons = Counter(table["reason"].take(rows).drop_null().to_pylist())
            return numbers, np.stack([np.full_like(rows, index), rows], 1), reasons

        parts = storage.map_in_threads(read, range(len(files)))
        if not any(len(locations) for _, locations, _ in parts):
            return None
        values = dict(zip(names, np.concatenate([part[0] for part in parts], 1), strict=True))
        seconds = values["duration_s"].astype(float)
        inputs, outputs = ({x: values[side[x]] for x in side} for side in (before, after))
        causes: Counter[str] = Counter()
        for _, _, reasons in parts:
            causes.update(reasons)
        locations = np.concatenate([part[1] for part in parts])
        return cls(
            method, columns, seconds, inputs, outputs, causes.most_common(), files, locations
        )

    def __len__(self) -> int:
        return len(self.seconds)

    def has(self, name: str) -> bool:
        return any(name in x and not np.isnan(x[name]).all() for x in (self.before, self.after))

    def compute_change(self, name: str) -> RealArray:
        return self.after[name] - self.before[name]

    @property
    def ranking_column(self) -> str:
        """Outputs are ranked by their change in this column."""
        return "dnsmos" if self.has("dnsmos") else "srmr"

    @property
    def needs_drying(self) -> RealArray:
        long_decay = self.before["est_t60_s"] > REVERBERANT_T60_S
        return long_decay & (self.before["est_c50_db"] < REVERBERANT_C50_DB)

    @property
    def harmed(self) -> RealArray:
        erased = self.after["speech_lost_db"] > HARMFUL_LOSS_DB
        return erased | (self.compute_change("dnsmos") < -HARMFUL_DNSMOS_FALL)


def compute_percentiles(
    values: RealArray, percents: tuple[float, ...] = (5, 25, 50, 75, 95)
) -> RealArray:
    """Compute percentiles over the rows that have a value."""
    known = values[~np.isnan(values)]
    return np.percentile(known, percents) if len(known) else np.full(len(percents), np.nan)


def rank_rows(values: RealArray) -> RealArray:
    """Return the indices of the rows that have a value, lowest value first."""
    return np.argsort(values)[: np.count_nonzero(~np.isnan(values))]


def choose_method(methods: list[str]) -> str:
    """Choose the one of a dataset's methods that the report's examples and headline show."""
    names, defaults = list_recommended_methods(), asdict(FilterSettings())
    preferred = (x for name in names for x in (name, add_default_argument(name, defaults)))
    return next((name for name in preferred if name in methods), methods[-1])
