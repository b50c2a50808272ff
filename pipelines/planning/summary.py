"""An account of every input, from the markers."""

from __future__ import annotations

from dataclasses import dataclass, field

from schemas.records import Failure, Item, Marker

_SHOWN = 5


@dataclass
class Summary:
    url: str
    inputs: int
    passed_over: int = 0
    changed: int = 0
    renamed: int = 0
    done_now: int = 0
    done_before: int = 0
    others: int = 0
    """Rows from inputs of earlier commands."""
    turned_down: int = 0
    seconds: float = 0.0
    failed: int = 0
    out_of_reach: int = 0
    """Inputs with rows, whose files are now missing or forbidden."""
    outdated: int = 0
    """Inputs with rows, which changed and then failed."""
    refused: int = 0
    """Inputs that storage would not give out."""
    remade: int = 0
    """Inputs that were due again because their output had been deleted."""
    lost: int = 0
    """Inputs whose output was deleted, and whose files are missing or forbidden."""
    removed: int = 0
    """Earlier inputs that their list or folder no longer names."""
    removed_lines: list[str] = field(default_factory=list)
    """A line for each of the first few of those, or for all in a dry run of `--prune`."""
    pruning: bool = False
    examples: dict[str, list[str]] = field(default_factory=dict)
    """The first few lines about each kind of trouble."""
    remarks: dict[str, tuple[int, str]] = field(default_factory=dict)
    """How many ids each holds for, and the first of them."""

    def add(self, marker: Marker, *, now: bool) -> None:
        """Count a marker's inputs. `now` says that this command worked on them."""
        refused = {name: reason for name, reason in marker.postponed.items() if reason}
        unreadable = [x for x in marker.outdated if not x.missing]
        not_redone = {*refused, *(x.id for x in marker.outdated)} & marker.seconds.keys()
        done_now = len(marker.seconds) - len(not_redone) if now else 0
        self.done_now += done_now
        self.done_before += len(marker.seconds) - done_now
        self.turned_down += len(marker.turned_down)
        self.seconds += sum(marker.seconds.values())
        self.failed += len(marker.failures)
        self.outdated += len(unreadable)
        self.out_of_reach += len(marker.outdated) - len(unreadable) if now else 0
        self.refused += len(refused)
        self._show("Failed", [_line(x) for x in marker.failures[:_SHOWN]])
        self._show("Kept as it was", [_line(x) for x in unreadable[:_SHOWN]])
        self._show("Refused", [f"{name}: {reason}" for name, reason in refused.items()])
        for name, note in marker.notes.items():
            self.remark(note, name)

    def add_removed(self, item: Item, *, list_all: bool) -> None:
        """Count an earlier input that its list or folder no longer names."""
        self.removed += 1
        if list_all or len(self.removed_lines) < _SHOWN:
            start = "" if item.start_s is None else f", from {item.start_s:g} s"
            self.removed_lines.append(escape_for_terminal(f"  {item.id} ({item.source}{start})"))

    def describe_unnamed(self, *, dry_run: bool = False) -> list[str]:
        """Return the lines that tell what becomes of the rows that this command does not name."""
        lines = []
        if self.removed:
            rows = f"the rows of {self.removed} input{'s' * (self.removed != 1)}"
            rows += " that their list or folder no longer names"
            if self.pruning:
                lines = [f"--prune {'would remove' if dry_run else 'removed'} {rows}:"]
            else:
                lines = [f"Warning: the dataset keeps {rows}. --prune removes them:"]
            more = self.removed - len(self.removed_lines)
            lines += self.removed_lines + [f"  and {more} more"] * (more > 0)
        if self.pruning and self.others:
            lines.append("--prune keeps the rows of lists and folders that it has not read.")
        return lines

    def describe_remarks(self) -> list[str]:
        return [
            escape_for_terminal(f"{note}: {first}" + f" and {count - 1} more" * (count > 1))
            for note, (count, first) in self.remarks.items()
        ]

    def remark(self, note: str, name: str) -> None:
        count, first = self.remarks.get(note, (0, name))
        self.remarks[note] = (count + 1, first)

    def _show(self, kind: str, lines: list[str]) -> None:
        self.examples[kind] = (self.examples.get(kind, []) + lines)[:_SHOWN]

    @property
    def status(self) -> int:
        return 1 if self.failed or self.outdated or self.refused or self.lost else 0

    def __str__(self) -> str:
        counts = f"{self.done_now} done, {self.failed} failed"
        if self.done_before:
            counts += f", {self.done_before} already done"
        plural = "" if self.inputs == 1 else "s"
        lines = [
            f"{self.inputs} input{plural}: {counts}. {format_duration(self.seconds)} in {self.url}"
        ]
        notes = {
            "Files passed over, as not audio": self.passed_over,
            "Inputs that had changed since they were done": self.changed,
            "Inputs whose output had been deleted": self.remade,
            "Deleted outputs that cannot be made again until their sources are back": self.lost,
            "Ids that were taken, and gained ~2, ~3 and so on": self.renamed,
            "Outputs turned down so as not to clip (see gain_db)": self.turned_down,
            "Kept from earlier commands with other inputs": self.others,
            "Sources now missing or unreachable, whose rows are kept": self.out_of_reach,
            "Sources changed and now unreadable, whose earlier rows are kept": self.outdated,
            "Inputs that storage refused, which the same command tries again": self.refused,
        }
        lines += [f"{note}: {count}" for note, count in notes.items() if count]
        lines += self.describe_unnamed() + self.describe_remarks()
        for kind, examples in reversed(self.examples.items()):
            lines += [escape_for_terminal(f"{kind}: {example}") for example in examples]
        if self.failed:
            lead = "Every input failed. " if self.failed == self.inputs else ""
            lines.append(
                f"{lead}All failures are in {self.url}/failures; --retry-failed tries again."
            )
        return "\n".join(lines)


def format_duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 3600 else (60, "min") if seconds >= 60 else (1, "s")
    return f"{seconds / size:.1f} {unit} of audio"


def _line(failure: Failure) -> str:
    return f"{failure.id} ({failure.source}): {failure.reason}"


def escape_for_terminal(text: str) -> str:
    """A name must not send escape codes to the terminal."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)
