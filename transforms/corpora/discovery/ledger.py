"""The ledger of a search: every file under an input, and whether it was read."""

from __future__ import annotations

import enum
import functools
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from schemas.records import Item
from transforms import storage
from transforms.audio.extensions import get_extension
from transforms.corpora.discovery.file_kinds import FileKind, classify

_MEMBERS_LISTED = 20
_CACHED_FOLDERS = 4096


class Use(enum.Enum):
    AUDIO = "read as audio"
    MANIFEST = "read as a manifest"
    COPIED = "copied as it is"
    UNDRIED = "copied undried"
    LEFT_OUT = "left out"


class Entry(NamedTuple):
    """An entry says what became of one file."""

    url: str
    size: int
    use: Use
    kind: FileKind | None
    """This is None for a file that was read."""
    files: int = 1
    """In an archive, it may stand for more members of its kind and extension."""


class Ledger:
    """The search enters every file that it finds, and readers mark those that they use.

    A file that no reader and no row names is left out, so a new reader cannot lose one silently.
    The entries are final once `InputSet.stream` has been read to its end.
    """

    def __init__(self) -> None:
        self.explained: set[str] = set()
        """A reader's own warning says why these files were not read."""
        self._found: list[tuple[str, Mapping[str, storage.FileInfo]]] = []
        self._uses: dict[str, Use] = {}
        self._kinds: dict[str, FileKind] = {}
        self._member_counts: dict[str, int] = {}

    def add_files(self, root: str, files: Mapping[str, storage.FileInfo]) -> None:
        """Enter the files that were found, by their names below `root`."""
        self._found.append((root, files))

    def add_unread_members(self, archive: str, sizes: Mapping[str, int]) -> None:
        """Enter members of an archive. Of many alike, the last entry counts the smaller rest."""
        groups: dict[tuple[FileKind, str], list[str]] = {}
        for name in sorted(sizes, key=lambda name: -sizes[name]):
            groups.setdefault((classify(name), get_extension(name)), []).append(name)
        files = {}
        for (kind, _), names in groups.items():
            for name in names[:_MEMBERS_LISTED]:
                url = f"{archive}#{name}"
                files[url], self._kinds[url] = storage.FileInfo(url, sizes[name], ""), kind
            self._member_counts[url] = 1 + len(names[_MEMBERS_LISTED:])
        self.add_files(archive.rpartition("/")[0], files)

    def mark_manifest(self, *urls: str) -> None:
        """Record files that gave rows or columns. A member of an archive is `ARCHIVE#NAME`."""
        self.mark(urls, Use.MANIFEST)

    def mark_audio(self, *urls: str) -> None:
        """Record files that hold audio. Those in an item's `files` need not be marked."""
        self.mark(urls, Use.AUDIO)

    def mark(self, urls: Iterable[str], use: Use) -> None:
        self._uses.update(dict.fromkeys(urls, use))

    def set_kind(self, url: str, kind: FileKind) -> None:
        """Record a reason for leaving a file out that its name does not show."""
        self._kinds[url] = kind

    def merge(self, other: Ledger) -> None:
        self._found += other._found
        self._uses = other._uses | self._uses
        self._kinds |= other._kinds
        self._member_counts |= other._member_counts

    def mark_rows(self, batches: Iterable[list[Item]]) -> Iterator[Item]:
        """Yield the items, and mark the files that they name."""
        unread = None
        for batch in batches:
            # Any other item is a file that the search itself took, and marked.
            if urls := {url for x in batch if x.listed_in or x.archive for url in x.files}:
                unread = unread or _UnreadFiles(info.url for info in self._list_unmarked())
                self.mark(unread.match(urls), Use.AUDIO)
            yield from batch

    @property
    def is_settled(self) -> bool:
        """Say whether every file is marked, so that the rows can change nothing."""
        return next(self._list_unmarked(), None) is None

    @property
    def root(self) -> str:
        """Return the deepest folder that holds all the inputs, or "" if there is none."""
        common = []
        for parts in zip(*{tuple(root.split("/")) for root, _ in self._found}, strict=False):
            if len(set(parts)) > 1:
                break
            common.append(parts[0])
        return "/".join(common) if common and common[-1] else ""

    def list_entries(self, *, with_read: bool = True) -> list[Entry]:
        """List each file once. Without `with_read`, list only those that were not read."""
        entries, uses, read, left_out = {}, self._uses, (Use.AUDIO, Use.MANIFEST), Use.LEFT_OUT
        for _, files in self._found:
            for name, info in files.items():
                if (use := uses.get(url := info.url, left_out)) not in read:
                    kind = self._kinds.get(url) or classify(name)
                    entries[url] = Entry(url, info.size, use, kind, self._member_counts.get(url, 1))
                elif with_read:
                    entries[url] = Entry(url, info.size, use, None)
        return list(entries.values())

    def _list_unmarked(self) -> Iterator[storage.FileInfo]:
        infos = (info for _, files in self._found for info in files.values())
        return (info for info in infos if info.url not in self._uses)


class _UnreadFiles:
    """This recognises files that a manifest names, through links to folders too."""

    def __init__(self, urls: Iterable[str]) -> None:
        self._urls = set(urls)
        self._names = {url.rpartition("/")[2] for url in self._urls}
        self._resolve_folder = functools.lru_cache(_CACHED_FOLDERS)(os.path.realpath)

    def match(self, urls: set[str]) -> Iterator[str]:
        """Yield each of these files that is among `urls`, by the URL that the search gave it."""
        yield from urls & self._urls
        for url in urls - self._urls:
            if url.rpartition("/")[2] in self._names:
                yield from self._by_real_path.get(self._resolve(url), ())

    @functools.cached_property
    def _by_real_path(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for url in self._urls:
            groups.setdefault(self._resolve(url), []).append(url)
        return groups

    def _resolve(self, url: str) -> str:
        folder, _, name = url.rpartition("/")
        return f"{self._resolve_folder(folder)}/{name}" if storage.is_local(url) else url
