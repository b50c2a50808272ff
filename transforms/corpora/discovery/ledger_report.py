"""Telling the user what a ledger holds: counts by kind, warnings that name files, or all of it."""

import re
from collections.abc import Container, Iterator

from transforms.audio.extensions import get_extension
from transforms.corpora.discovery.file_kinds import FileKind
from transforms.corpora.discovery.ledger import Entry, Ledger, Use

_NAMES_SHOWN = 20
"""Beyond so many files of one kind and extension, patterns stand for them."""
_COPIES_SHOWN = 100
_EXAMPLES = 3
_SEPARATOR = re.compile("[/#](?=.)")


class LedgerReport:
    """A report covers the files that were not read, other than the job's own output."""

    def __init__(self, ledger: Ledger) -> None:
        self._root = ledger.root
        unread = ledger.list_entries(with_read=False)
        self._left_out = [
            x for x in unread if x.use is Use.LEFT_OUT and x.kind is not FileKind.OUTPUT
        ]
        self._copied = [x for x in unread if x.use is not Use.LEFT_OUT]

    @property
    def left_out_count(self) -> int:
        return sum(entry.files for entry in self._left_out)

    def format_counts(self) -> list[str]:
        left_out, copied = _count_by_kind(self._left_out), _count_by_kind(self._copied)
        could = {kind: count for kind, count in left_out.items() if kind.could_hold_audio}
        groups = {
            "Files passed over, as not audio": {
                k: x for k, x in left_out.items() if k not in could
            },
            "Files left out that could hold audio": could,
            "Files copied as they are": copied,
        }
        return [f"{title}: {_format_counts(group)}" for title, group in groups.items() if group]

    def format_warnings(self, skip: Container[str] = ()) -> list[str]:
        """Name whatever unread file could hold audio or text, and sound that is only copied."""
        lead, lines = f"Warning: in {self._root}," if self._root else "Warning:", []
        if undried := [x for x in self._copied if x.use is Use.UNDRIED]:
            names = self._name(undried, _COPIES_SHOWN)
            lines.append(f"{lead} these could hold sound, and are copied undried: {names}")
        for kind in FileKind:
            entries = [x for x in self._left_out if x.kind is kind and x.url not in skip]
            if kind.advice and entries:
                names = self._name(entries, _NAMES_SHOWN, apart=kind is not FileKind.DATASET)
                lines.append(f"{lead} these {kind.plural} were not read: {names}. {kind.advice}")
        return lines

    def _name(self, entries: list[Entry], limit: int, *, apart: bool = True) -> str:
        """Name files or give patterns for them, with `apart` for each extension on its own."""
        by_extension: dict[str, dict[str, Entry]] = {}
        for entry in entries:
            name = entry.url[len(self._root) + 1 :] if self._root else entry.url
            by_extension.setdefault(_get_suffix(name) if apart else "", {})[name] = entry
        if len(by_extension) > 2 * limit:  # the endings are not extensions, as in `ark.1234`
            rare = sorted(by_extension, key=lambda x: -len(by_extension[x]))[2 * limit :]
            rest = {k: x for suffix in rare for k, x in by_extension.pop(suffix).items()}
            by_extension[""] = by_extension.get("", {}) | rest
        parts = (_abbreviate(files, suffix, limit) for suffix, files in by_extension.items())
        return ", ".join(sorted(name for part in parts for name in part))


def format_entries(ledger: Ledger) -> Iterator[str]:
    """Yield a line for every file, with those that were not read last."""
    order = list(Use)
    for entry in sorted(ledger.list_entries(), key=lambda x: order.index(x.use)):
        kind = f" ({entry.kind.singular})" if entry.kind else ""
        yield f"  {entry.use.value}: {entry.url}{kind}{_format_more(entry.files)}"


def _format_more(files: int) -> str:
    return f" and {files - 1} more like it" * (files > 1)


def _count_by_kind(entries: list[Entry]) -> dict[FileKind, int]:
    counts = {kind: sum([x.files for x in entries if x.kind is kind]) for kind in FileKind}
    return {kind: count for kind, count in counts.items() if count}


def _format_counts(counts: dict[FileKind, int]) -> str:
    kinds = (f"{x} {kind.singular if x == 1 else kind.plural}" for kind, x in counts.items())
    return f"{sum(counts.values())} ({', '.join(kinds)})"


def _get_suffix(name: str) -> str:
    return name[-len(extension) - 1 :] if (extension := get_extension(name)) else ""


def _abbreviate(files: dict[str, Entry], suffix: str, limit: int) -> list[str]:
    """Name files of one extension. The most crowded folders become patterns, until they fit."""
    groups, splits = {"": list(files)}, {"": _split_folder("", list(files))}
    while splits:
        folder = min(splits, key=lambda x: (len(splits[x]), x))
        if len(groups) - 1 + len(splits[folder]) > limit:
            break
        del groups[folder]
        groups |= (inner := splits.pop(folder))
        for name, names in inner.items():
            is_partly_listed = name.endswith("#") and any(files[x].files > 1 for x in names)
            if name not in files and not is_partly_listed:
                splits[name] = _split_folder(name, names)
    return [_describe(f"{x}**/*{suffix}", names, files) for x, names in groups.items()]


def _split_folder(folder: str, names: list[str]) -> dict[str, list[str]]:
    """Group the names below a folder by the file, folder or archive that comes next in them."""
    groups: dict[str, list[str]] = {}
    for name in names:
        inner = _SEPARATOR.search(name, len(folder))
        groups.setdefault(name[: inner.end()] if inner else name, []).append(name)
    return groups


def _describe(pattern: str, names: list[str], files: dict[str, Entry]) -> str:
    count = sum(files[name].files for name in names)
    if len(names) == 1:
        return names[0] + _format_more(count)
    # Among a transcript for each utterance, the largest files are the manifests.
    largest = sorted(names, key=lambda name: -files[name].size)[:_EXAMPLES]
    return f"{pattern} ({count} files, such as {' and '.join(largest)})"
