"""This module detects that a command would write or remove something that it also reads.

Local paths are compared as files, not as names: through symbolic and hard links, wherever they
lie along either path. Other URLs are compared by name.
"""

from __future__ import annotations

import contextlib
import functools
import os
import stat
from collections.abc import Iterable

from kpfcp_core.errors import InputError
from transforms.storage.locations import canonicalise, is_local

_FileId = tuple[int, int]
_MAX_LINKS = 40
_MAX_SINGLE_STATS = 16


def is_same_file(first: str, second: str) -> bool:
    """Tell whether two normalised paths or URLs name one file, or one folder."""
    first, second = canonicalise(first), canonicalise(second)
    file_id = _get_file_id(first) if is_local(first) and is_local(second) else None
    return first == second or (file_id is not None and file_id == _get_file_id(second))


def refuse_overlap(
    reads: Iterable[str], writes: Iterable[str] | FileSet, advice: str = "choose another output"
) -> None:
    """Raise InputError if one of `reads` is one of `writes`, or lies in a folder among them."""
    if overlap := (writes if isinstance(writes, FileSet) else FileSet(writes)).find(reads):
        read, written = overlap
        where = "" if read == written else f", at {written}"
        raise InputError(
            f"the input {read} lies where the output goes{where}, "
            f"so it could be replaced or removed: {advice}"
        )


class FileSet:
    """This is the set of all that lies at or below some normalised URLs, which need not exist.

    Local folders are walked once, when the set is made. After that, `find` costs one listing for
    each folder that it is asked about, and looks at single files only where there are links.
    """

    def __init__(self, urls: Iterable[str]) -> None:
        self._names = {canonicalise(url): url for url in urls}
        self._folders: dict[_FileId, str] = {}
        self._files: dict[_FileId, str] = {}
        """This holds only the files that can be reached other than through one of the folders."""
        self._parents: set[_FileId | None] = set()
        """These are the folders of the files that were named one by one."""
        self._has_links = False
        self._is_under_name_cached = functools.lru_cache(1 << 16)(self._is_under_name)
        self._inspect_folder_cached = functools.lru_cache(1 << 16)(self._inspect_folder)
        for path in filter(is_local, self._names):
            self._add(path)

    def find(self, urls: Iterable[str]) -> tuple[str, str] | None:
        """Return the first of `urls` that is in the set, with the set's own name for it."""
        exists = bool(self._folders or self._files)
        for count, url in enumerate(urls):
            path = canonicalise(url) if ":" in url else url
            folder, _, name = path.rpartition("/")
            if path in self._names:
                return url, self._names[path]
            if self._is_under_name_cached(folder):
                return url, path
            if not exists or "://" in path:
                continue
            if count < _MAX_SINGLE_STATS:  # a few files do not need their folder listed
                member = self._find_file(path)
            else:
                set_folder, check_entries = self._inspect_folder_cached(folder or "/")
                if set_folder:
                    return url, f"{set_folder}/{name}"
                member = self._find_file(path) if check_entries else None
            if member:
                return url, member
        return None

    def _add(self, root: str) -> None:
        pending = [root]
        while pending:
            path = pending.pop()
            try:
                status = os.lstat(path)
                if is_link := stat.S_ISLNK(status.st_mode):
                    status = os.stat(path)
                file_id = status.st_dev, status.st_ino
                if stat.S_ISDIR(status.st_mode):
                    if file_id not in self._folders:
                        self._folders[file_id] = path
                        pending += [f"{path}/{name}" for name in os.listdir(path)]
                elif is_link or status.st_nlink > 1:
                    self._files[file_id], self._has_links = path, True
                elif path == root:
                    self._files[file_id] = path
                    self._parents.add(_get_file_id(os.path.dirname(path)))
            except (OSError, ValueError):  # what cannot be reached cannot be harmed
                continue

    def _is_under_name(self, folder: str) -> bool:
        while folder and folder not in self._names:
            folder = folder.rpartition("/")[0]
        return bool(folder)

    def _find_folder(self, folder: str) -> str | None:
        """Return the set's name for a folder, or for the one in which it would be made."""
        if file_id := _get_file_id(folder):
            return self._folders.get(file_id)
        parent, name = os.path.split(folder)
        set_folder = self._find_folder(parent) if parent and name else None
        return set_folder and f"{set_folder}/{name}"

    def _inspect_folder(self, folder: str) -> tuple[str | None, bool]:
        """Return the set's name for a folder, and whether its entries must each be checked."""
        if set_folder := self._find_folder(folder):
            return set_folder, False
        if self._has_links or _get_file_id(folder) in self._parents:
            return None, True
        try:
            with os.scandir(folder) as entries:
                return None, any(x.is_symlink() or self._is_member_folder(x) for x in entries)
        except (OSError, ValueError) as error:
            return None, not isinstance(error, FileNotFoundError)

    def _is_member_folder(self, entry: os.DirEntry[str]) -> bool:
        return entry.is_dir() and _get_file_id(entry.path) in self._folders

    def _find_file(self, path: str) -> str | None:
        file_id = _get_file_id(path)
        if file_id and (member := self._files.get(file_id) or self._folders.get(file_id)):
            return member
        with contextlib.suppress(OSError, ValueError):  # raised at the end of a chain of links
            for _ in range(_MAX_LINKS):
                folder, name = os.path.split(path)
                if set_folder := self._find_folder(folder):
                    return f"{set_folder}/{name}"
                path = os.path.join(folder, os.readlink(path))
        return None


def _get_file_id(path: str) -> _FileId | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
