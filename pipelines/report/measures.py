"""Reads the numbers of `survey/` or `quality/` without the text, so a million rows stay small."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from kpfcp_core.array_types import RealArray
from kpfcp_core.methods.registry import INPUT_METHOD, add_default_argument, list_recommended_methods
from kpfcp_core.metrics.scorer import Column, Need, list_columns
from kpfcp_core.settings import FilterSettings
from pipelines.planning.scorer_selection import get_declared_scorers
from pipelines.report.method_rows import read_method_rows
from schemas.run import Run
from transforms import storage
from transforms.storage.dataset import Dataset

REVERBERANT_T60_S, REVERBERANT_C50_DB = 0.3, 20
"""A recording needs drying if its T60 is above the first, and its C50 below the second."""
HARMFUL_LOSS_DB, HARMFUL_DNSMOS_FALL = 15, 0.3
_MIN_SPEECH_SHARE = 0.1
"""An input has no speech if it has too little for an estimate of T60, and a share under this."""

Values = dict[str, RealArray]


@dataclass(frozen=True)
class Measures:
    """Holds each numeric column as an array with a value for each input, or NaN for none.

    So that all figures describe the same inputs, an input has a value before and after every
    method, or has none. One with no speech has none, except in a survey.
    """

    method: str | None
    """`after` and `harmed` are this method's. A survey has none, and only values `before`."""
    columns: dict[str, Column]
    seconds: RealArray
    sources: RealArray
    """The segments or mixtures of one recording have the same number here."""
    before: Values
    afters: dict[str, Values]
    """The keys are the methods, in the order in which they were named."""
    harmed_by: dict[str, RealArray]
    unestimated: int
    """So many inputs have too little speech for an estimate."""
    speechless: int
    """So many of those are left out of every figure."""
    reasons: list[tuple[str, int]]
    files: list[str]
    locations: RealArray
    """Each input has two numbers: the index of its file, and the number of a row there."""

    @classmethod
    def read(cls, dataset: Dataset) -> Measures | None:
        run, methods = dataset.require_run(), []
        if run.job == "survey":
            table_name = "survey"
        elif "score" in run.settings:
            table_name, methods = "quality", list_compared_methods(run)
        else:
            return None
        scorers, files = get_declared_scorers(run, table_name), dataset.list_tables(table_name)
        columns = {x.name: x for x in list_columns(scorers) if x.type is not str}
        single = {x.name for y in scorers.values() if Need.INPUT in y.needs for x in y.columns}
        inputs = {x: f"{x}_before" if methods else x for x in columns if x not in single}
        outputs = {x: x if x in single else f"{x}_after" for x in columns if methods}
        read = partial(_read_file, files, methods, inputs | {"seconds": "duration_s"}, outputs)
        parts = storage.map_in_threads(read, range(len(files)))
        if not any(len(part.locations) for part in parts):
            return None
        before, *others = map(_join, zip(*(part.sides for part in parts), strict=True))
        seconds, afters = (
            before.pop("seconds").astype(float),
            dict(zip(methods, others, strict=True)),
        )
        unestimated = np.isnan(before["est_t60_s"])
        speechless = unestimated & ~(before["speech_share"] >= _MIN_SPEECH_SHARE) & bool(methods)
        harmed_by = {name: _find_harmed(before, x) & ~speechless for name, x in afters.items()}
        for name in columns:
            _keep_common_rows([x[name] for x in (before, *others) if name in x], speechless)
        return cls(
            choose_method(methods) if methods else None,
            columns,
            seconds,
            np.concatenate([part.sources for part in parts]),
            before,
            afters,
            harmed_by,
            int(unestimated.sum()),
            int(speechless.sum()),
            Counter(reason for part in parts for reason in part.reasons.elements()).most_common(),
            files,
            np.concatenate([part.locations for part in parts]),
        )

    def select(self, method: str) -> Measures:
        return replace(self, method=method)

    @property
    def after(self) -> Values:
        return self.afters[self.method] if self.method else {}

    def __len__(self) -> int:
        return len(self.seconds)

    def has(self, name: str) -> bool:
        sides = (self.before, *self.afters.values())
        return any(name in x and not np.isnan(x[name]).all() for x in sides)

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
        assert self.method
        return self.harmed_by[self.method]


class _Part(NamedTuple):
    """One file's share of `Measures`. Its sides are `before`, and then each of `afters`."""

    sides: list[Values]
    sources: RealArray
    locations: RealArray
    reasons: Counter[str]


def _read_file(
    files: list[str],
    methods: list[str],
    inputs: dict[str, str],
    outputs: dict[str, str],
    index: int,
) -> _Part:
    """Read the stored columns that `inputs` and `outputs` give for each name."""
    names = ["reason", *inputs.values(), *outputs.values()]
    table, by_method, sources = read_method_rows(files[index], methods, names)
    first = by_method[0]
    sides = [
        {name: table[stored].to_numpy()[rows].astype(np.float32) for name, stored in side.items()}
        for side, rows in [(inputs, first), *((outputs, rows) for rows in by_method if methods)]
    ]
    locations = np.stack([np.full_like(first, index), first], 1).astype(np.int32)
    reasons = table["reason"].take(by_method.ravel()).drop_null()
    return _Part(sides, sources, locations, Counter(reasons.to_pylist()))


def _join(parts: Sequence[Values]) -> Values:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _find_harmed(before: Values, after: Values) -> RealArray:
    erased = after["speech_lost_db"] > HARMFUL_LOSS_DB
    return erased | (after["dnsmos"] - before["dnsmos"] < -HARMFUL_DNSMOS_FALL)


def _keep_common_rows(sides: list[RealArray], left_out: RealArray) -> None:
    """Blank a column's rows that any side lacks. A side with no values at all costs no row."""
    gaps = [lacking for side in sides if not (lacking := np.isnan(side)).all()]
    for side in sides:
        side[np.any([left_out, *gaps], axis=0)] = np.nan


def compute_percentiles(
    values: RealArray, percents: tuple[float, ...] = (5, 25, 50, 75, 95)
) -> RealArray:
    """Compute percentiles over the rows that have a value."""
    known = values[~np.isnan(values)]
    return np.percentile(known, percents) if len(known) else np.full(len(percents), np.nan)


def rank_rows(values: RealArray) -> RealArray:
    """Return the indices of the rows that have a value, lowest value first."""
    return np.argsort(values)[: np.count_nonzero(~np.isnan(values))]


def list_compared_methods(run: Run) -> list[str]:
    """List a dataset's methods. The unprocessed input is not one of them, unless it is alone."""
    methods = run.settings.get("methods") or [run.settings.get("method", INPUT_METHOD)]
    return [method for method in methods if method != INPUT_METHOD] or [INPUT_METHOD]


def choose_method(methods: list[str]) -> str:
    """Choose the one of a dataset's methods that the report shows first."""
    names, defaults = list_recommended_methods(), asdict(FilterSettings())
    preferred = (x for name in names for x in (name, add_default_argument(name, defaults)))
    return next((name for name in preferred if name in methods), methods[-1])
