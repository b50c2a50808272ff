"""Counts what became of every input, from the shards' markers, and formats that for the user."""

from dataclasses import dataclass, field

from schemas.records import Failure, Item, Marker

_MAX_EXAMPLES = 5


@dataclass
class Summary:
    """The outcome of a job. `__str__` has the words for each count."""

    url: str
    inputs: int
    pruning: bool = False
    seconds: float = 0.0
    done_now: int = 0
    done_before: int = 0
    failed: int = 0
    passed_over: int = 0
    changed: int = 0
    remade: int = 0
    lost: int = 0
    renamed: int = 0
    turned_down: int = 0
    from_other_commands: int = 0
    unreachable: int = 0
    outdated: int = 0
    refused: int = 0
    removed: int = 0
    """This counts the earlier inputs that their manifest or folder no longer names."""
    removed_lines: list[str] = field(default_factory=list)
    """The first few of those have a line each, or all of them in a dry run of `--prune`."""
    examples: dict[str, list[str]] = field(default_factory=dict)
    """This holds the first few lines about each kind of failure."""
    remarks: dict[str, tuple[int, str]] = field(default_factory=dict)
    """Each note has the number of ids that it holds for, and the first of them."""
    file_lines: list[str] = field(default_factory=list)
    """These count the files under the inputs that were not read, and name those that matter."""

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
        self.unreachable += len(marker.outdated) - len(unreadable) if now else 0
        self.refused += len(refused)
        self._add_examples("Failed", [_format_failure(x) for x in marker.failures[:_MAX_EXAMPLES]])
        self._add_examples(
            "Kept as it was", [_format_failure(x) for x in unreadable[:_MAX_EXAMPLES]]
        )
        self._add_examples("Refused", [f"{name}: {reason}" for name, reason in refused.items()])
        for name, note in marker.notes.items():
            self.add_remark(note, name)

    def add_removed(self, item: Item, *, list_all: bool) -> None:
        """Count an earlier input that its manifest or folder no longer names."""
        self.removed += 1
        if list_all or len(self.removed_lines) < _MAX_EXAMPLES:
            start = "" if item.start_s is None else f", from {item.start_s:g} s"
            self.removed_lines.append(escape_for_terminal(f"  {item.id} ({item.source}{start})"))

    def format_unnamed_rows(self, *, dry_run: bool = False) -> list[str]:
        """Return the lines that tell what becomes of the rows that this command does not name."""
        lines = []
        if self.removed:
            rows = f"the rows of {format_count(self.removed, 'input')}"
            rows += " that their list or folder no longer names"
            if self.pruning:
                lines = [f"--prune {'would remove' if dry_run else 'removed'} {rows}:"]
            else:
                lines = [f"Warning: the dataset keeps {rows}. --prune removes them:"]
            more = self.removed - len(self.removed_lines)
            lines += self.removed_lines + [f"  and {more} more"] * (more > 0)
        if self.pruning and self.from_other_commands:
            lines.append("--prune keeps the rows of lists and folders that it has not read.")
        return lines

    def format_remarks(self) -> list[str]:
        return [
            escape_for_terminal(f"{note}: {first}" + f" and {count - 1} more" * (count > 1))
            for note, (count, first) in self.remarks.items()
        ]

    def format_failures(self) -> list[str]:
        return [
            escape_for_terminal(f"{kind}: {example}")
            for kind, examples in reversed(self.examples.items())
            for example in examples
        ]

    def add_remark(self, note: str, name: str) -> None:
        count, first = self.remarks.get(note, (0, name))
        self.remarks[note] = (count + 1, first)

    def _add_examples(self, kind: str, lines: list[str]) -> None:
        self.examples[kind] = (self.examples.get(kind, []) + lines)[:_MAX_EXAMPLES]

    @property
    def status(self) -> int:
        return 1 if self.failed or self.outdated or self.refused or self.lost else 0

    def __str__(self) -> str:
        counts = f"{self.done_now} done, {self.failed} failed"
        if self.done_before:
            counts += f", {self.done_before} already done"
        inputs = format_count(self.inputs, "input")
        lines = [f"{inputs}: {counts}. {format_duration(self.seconds)} in {self.url}"]
        notes = {
            "Inputs that had changed since they were done": self.changed,
            "Inputs whose output had been deleted": self.remade,
            "Deleted outputs that cannot be made again until their sources are back": self.lost,
            "Ids that were taken, and gained ~2, ~3 and so on": self.renamed,
            "Outputs turned down so as not to clip (see gain_db)": self.turned_down,
            "Kept from earlier commands with other inputs": self.from_other_commands,
            "Sources now missing or unreachable, whose rows are kept": self.unreachable,
            "Sources changed and now unreadable, whose earlier rows are kept": self.outdated,
            "Inputs that storage refused, which the same command tries again": self.refused,
        }
        lines += [f"{note}: {count}" for note, count in notes.items() if count]
        lines += self.file_lines
        lines += self.format_unnamed_rows() + self.format_remarks() + self.format_failures()
        if self.failed:
            lead = "Every input failed. " if self.failed == self.inputs else ""
            lines.append(
                f"{lead}All failures are in {self.url}/failures; --retry-failed tries again."
            )
        return "\n".join(lines)


def format_count(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def format_duration(seconds: float) -> str:
    size, unit = (3600, "h") if seconds >= 3600 else (60, "min") if seconds >= 60 else (1, "s")
    return f"{seconds / size:.1f} {unit} of audio"


def _format_failure(failure: Failure) -> str:
    return f"{failure.id} ({failure.source}): {failure.reason}"


def escape_for_terminal(text: str) -> str:
    """Escape unprintable characters, so that a file's name cannot send codes to the terminal."""
    if text.isprintable():
        return text
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in text)
