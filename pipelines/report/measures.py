"""The numbers of `survey/` or `quality/`, without the text, so that a million rows stay small."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from kpfcp_core.arrays import Real
from schemas.measures import QUALITY, SURVEYED
from transforms import storage
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

LIVE_T60_S, LIVE_C50_DB = 0.3, 20
"""A recording needs drying if its T60 is above the first, and its C50 below the second."""
HARMFUL_LOSS_DB, HARMFUL_DNSMOS_FALL = 15, 0.3
PREFERRED_METHODS = ("refined-offline", "refined", "kpfcp", "kpfcp:4")


@dataclass(frozen=True)
class Measure:
    title: str
    digits: int
    unit: str = ""

    @property
    def label(self) -> str:
        return f"{self.title} ({self.unit})" if self.unit else self.title

    def number(self, value: float | None) -> str:
        return "-" if value is None or np.isnan(value) else f"{value:.{self.digits}f}"

    def text(self, value: float | None) -> str:
        return "-" if (number := self.number(value)) == "-" else f"{number} {self.unit}".strip()


MEASURES = {
    "est_t60_s": Measure("T60", 2, "s"),
    "est_c50_db": Measure("C50", 1, "dB"),
    "est_snr_db": Measure("SNR", 1, "dB"),
    "speech_share": Measure("Share of speech", 2),
    "loudness_lufs": Measure("Loudness", 1, "LUFS"),
    "clipped_share": Measure("Clipped share", 4),
    "bandwidth_hz": Measure("Bandwidth", 0, "Hz"),
    "srmr": Measure("SRMR", 2),
    "dnsmos": Measure("DNSMOS", 2),
    "dnsmos_speech": Measure("DNSMOS, speech", 2),
    "dnsmos_background": Measure("DNSMOS, background", 2),
    "speech_lost_db": Measure("Speech lost", 1, "dB"),
}


@dataclass(frozen=True)
class Corpus:
    """Columns with NaN for a null. Of several methods, only one's rows."""

    method: str | None
    """None for a survey."""
    seconds: Real
    before: dict[str, Real]
    after: dict[str, Real]
    reasons: list[tuple[str, int]]
    files: list[str]
    places: Real
    """(rows, 2): the index of each row's file, and its number there."""

    @classmethod
    def read(cls, dataset: Dataset) -> Corpus | None:
        run = dataset.require_run()
        if run.job == "survey":
            method, files, names = None, dataset.tables("survey"), [*SURVEYED]
        elif "score" in run.settings:
            methods = run.settings.get("methods") or [run.settings["method"]]
            method = next((name for name in PREFERRED_METHODS if name in methods), methods[-1])
            files, names = dataset.tables("quality"), [x for x in QUALITY.names if _is_measure(x)]
        else:
            return None
        names.append("duration_s")

        def read(index: int) -> tuple[Real, Real, Counter[str]]:
            table = parquet.read(files[index], [*names, "reason", *(["method"] if method else [])])
            rows = np.arange(len(table), dtype=np.int32)
            if method:
                rows = rows[pc.equal(table["method"], method).to_numpy()]
            numbers = np.array([table[name].to_numpy()[rows] for name in names], np.float32)
            reasons = Counter(table["reason"].take(rows).drop_null().to_pylist())
            return numbers, np.stack([np.full_like(rows, index), rows], 1), reasons

        parts = storage.each(read, range(len(files)))
        if not any(len(places) for _, places, _ in parts):
            return None
        columns = dict(zip(names, np.concatenate([part[0] for part in parts], 1), strict=True))
        seconds = columns.pop("duration_s").astype(float)
        before = {x.removesuffix("_before"): columns[x] for x in columns if _is_before(x)}
        after = {x.removesuffix("_after"): columns[x] for x in columns if not _is_before(x)}
        causes: Counter[str] = Counter()
        for _, _, reasons in parts:
            causes.update(reasons)
        places = np.concatenate([part[1] for part in parts])
        return cls(method, seconds, before, after, causes.most_common(), files, places)

    def __len__(self) -> int:
        return len(self.seconds)

    def has(self, name: str) -> bool:
        return any(name in x and not np.isnan(x[name]).all() for x in (self.before, self.after))

    def change(self, name: str) -> Real:
        return self.after[name] - self.before[name]

    @property
    def verdict(self) -> str:
        """The measure by which outputs are ranked."""
        return "dnsmos" if self.has("dnsmos") else "srmr"

    @property
    def live(self) -> Real:
        return (self.before["est_t60_s"] > LIVE_T60_S) & (self.before["est_c50_db"] < LIVE_C50_DB)

    @property
    def harmed(self) -> Real:
        erased = self.after["speech_lost_db"] > HARMFUL_LOSS_DB
        return erased | (self.change("dnsmos") < -HARMFUL_DNSMOS_FALL)


def percentiles(values: Real, shares: tuple[float, ...] = (5, 25, 50, 75, 95)) -> Real:
    """Of the rows that have a value."""
    known = values[~np.isnan(values)]
    return np.percentile(known, shares) if len(known) else np.full(len(shares), np.nan)


def _is_measure(column: str) -> bool:
    return column.removesuffix("_before").removesuffix("_after") in MEASURES


def _is_before(column: str) -> bool:
    return column in SURVEYED or column.endswith("_before")
