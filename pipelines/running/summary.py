"""An account of every input, from the markers."""

from __future__ import annotations

from dataclasses import dataclass, field

from pipelines.running.planning import Plan
from schemas.records import Failure
from transforms import storage
from transforms.storage.dataset import Dataset

_FAILURES_SHOWN = 5


@dataclass
class Summary:
    url: str
    inputs: int
    passed_over: int
    changed: int
    renamed: int
    done_now: int = 0
    done_before: int = 0
    others: int = 0
    """Rows from inputs of earlier commands."""
    turned_down: int = 0
    seconds: float = 0.0
    failures: list[Failure] = field(default_factory=list)

    @property
    def status(self) -> int:
        return 1 if self.failures else 0

    def __str__(self) -> str:
        counts = f"{self.done_now} done, {len(self.failures)} failed"
        if self.done_before:
            counts += f", {self.done_before} already done"
        plural = "" if self.inputs == 1 else "s"
        lines = [f"{self.inputs} input{plural}: {counts}. {_length(self.seconds)} in {self.url}"]
        notes = {
            "Files passed over, as not audio": self.passed_over,
            "Inputs that had changed, and were done again": self.changed,
            "Ids that were taken, and gained ~2, ~3 and so on": self.renamed,
            "Outputs turned down so as not to clip (see gain_db)": self.turned_down,
            "Kept from earlier commands with other inputs": self.others,
        }
        lines += [f"{note}: {count}" for note, count in notes.items() if count]
        for failure in self.failures[:_FAILURES_SHOWN]:
            lines.append(_plain(f"Failed: {failure.id} ({failure.source}): {failure.reason}"))
        if self.failures:
            lead = "Every input failed. " if len(self.failures) == self.inputs else ""
            lines.append(
                f"{lead}All failures are in {self.url}/failures; --retry-failed tries again."
            )
        return "\n".join(lines)


def summarise(dataset: Dataset, plan: Plan, passed_over: int) -> Summary:
    summary = Summary(dataset.url, len(plan.ids), passed_over, plan.changed, plan.renamed)
    shards = dataset.shards("done")
    for shard, whole in zip(shards, storage.each(dataset.marker, shards), strict=True):
        marker = whole.only(plan.ids)
        if shard in plan.pending:
            summary.done_now += len(marker.seconds)
        else:
            summary.done_before += len(marker.seconds)
        summary.others += len(whole.seconds) - len(marker.seconds)
        summary.turned_down += len(marker.turned_down)
        summary.seconds += sum(marker.seconds.values())
        summary.failures += marker.failures
    return summary


def _length(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 3600 else (60, "min") if seconds >= 60 else (1, "s")
    return f"{seconds / size:.1f} {unit} of audio"


def _plain(text: str) -> str:
    """A name must not send escape codes to the terminal."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)
