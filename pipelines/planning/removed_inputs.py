"""Tells an input that was removed from one that is unreachable, or is another command's."""

import enum
import functools
import glob
import re
from collections.abc import Iterable

from fsspec.utils import glob_translate

from kpfcp_core.errors import InputError
from schemas.records import Item
from transforms import storage
from transforms.corpora.discovery.search import split_glob


class Absence(enum.Enum):
    """The reasons why a command may not name an item that the dataset holds."""

    REMOVED = enum.auto()
    UNREACHABLE = enum.auto()
    OTHER_COMMAND = enum.auto()


class InputScope:
    """The manifests, tables, archives, folders and globs that a command has read."""

    def __init__(self, arguments: Iterable[str], origins: Iterable[str | None]) -> None:
        self._arguments = list(arguments)
        self._read = {*self._arguments, *origins}
        self._list_folder = functools.lru_cache(maxsize=256)(_list_folder)
        self._explain_file = functools.lru_cache(maxsize=256)(self._look_for_file)

    def explain_absence(self, item: Item) -> Absence:
        """Tell why an item matches none of the command's inputs."""
        if item.origin and item.origin in self._read:
            return Absence.REMOVED
        return self._explain_file(item.origin or item.source)

    @functools.cached_property
    def _globs(self) -> list[tuple[str, re.Pattern[str]]]:
        """List each glob's fixed folder, with a pattern for the files that it finds there."""
        patterns = [x for x in self._arguments if glob.has_magic(x) and not storage.exists(x)]
        return [
            (root, re.compile(glob_translate(rest).removesuffix(r"\Z") + r"(/.*)?\Z"))
            for root, rest in map(split_glob, patterns)
        ]

    def _look_for_file(self, url: str) -> Absence:
        """A file counts as removed only if a folder above it lists other things, and not it.

        An empty folder may be a mount point, and a link that is listed may lead to a lost disk.
        """
        folder = self._find_root(url)
        if folder is None:
            return Absence.OTHER_COMMAND
        for name in url[len(folder) + 1 :].split("/"):
            if not (names := self._list_folder(folder)):
                return Absence.UNREACHABLE
            if name not in names:
                return Absence.REMOVED
            folder = f"{folder}/{name}"
        return Absence.OTHER_COMMAND

    def _find_root(self, url: str) -> str | None:
        """Return the named folder, or the glob's, in which a search would have found this file."""
        folder = url
        while folder := folder.rpartition("/")[0]:
            if folder in self._read:
                return folder
        for root, pattern in self._globs:
            if url.startswith(f"{root}/") and pattern.match(url[len(root) + 1 :]):
                return root
        return None


def _list_folder(folder: str) -> frozenset[str]:
    """Return what a folder holds, or nothing if it cannot be listed or holds only hidden files."""
    try:
        names = frozenset(storage.list_names(folder))
    except (OSError, InputError, storage.StorageError):
        return frozenset()
    return names if any(x[:1] != "." and x != "lost+found" for x in names) else frozenset()
