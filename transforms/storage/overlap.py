"""Whether what a command writes or removes is also something that it reads.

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
from transforms.storage.locations import canonical, is_local

_FileId = tuple[int, int]
_MAX_LINKS = 40
_WORTH_A_LISTING = 16


def same_file(first: str, second: str) -> bool:
    """Tell whether two normalised paths or URLs name one file, or one folder."""
    first, second = canonical(first), canonical(second)
    file_id = _file_id(first) if is_local(first) and is_local(second) else None
    return first == second or (file_id is not None and file_id == _file_id(second))


def refuse_overlap(
    reads: Iterable[str], writes: Iterable[str] | FileSet, advice: str = "choose another output"
) -> None:
    """Raise InputError if one of `reads` is one of `writes`, or lies in a folder among them."""
    if found := (writes if isinstance(writes, FileSet) else FileSet(writes)).find(reads):
        read, written = found
        where = "" if read == written else f", at {written}"
        raise InputError(
            f"the input {read} lies where the output goes{where}, "
            f"so it could be replaced or removed: {advice}"
        )


class FileSet:
    """The files and folders at or below some normalised paths or URLs, which need not exist.

    Local folders are walked once, when the set is made. After that, `find` costs one listing for
    each folder that it is asked about, and looks at single files only where there are links.
    """

    def __init__(self, urls: Iterable[str]) -> None:
        self._names = {canonical(url): url for url in urls}
        self._folders: dict[_FileId, str] = {}
        self._files: dict[_FileId, str] = {}
        """Only the files that can be reached other than through one of the folders."""
        self._parents: set[_FileId | None] = set()
        """The folders of the files that were named one by one."""
        self._has_links = False
        self._folder_named = functools.lru_cache(1 << 16)(self._find_folder_by_name)
        self._inspected = functools.lru_cache(1 << 16)(self._inspect_folder)
        for path in filter(is_local, self._names):
            self._add(path)

    def find(self, urls: Iterable[str]) -> tuple[str, str] | None:
        """Return the first of `urls` that is in the set, with the set's own name for it."""
        exists = bool(self._folders or self._files)
        for count, url in enumerate(urls):
            path = canonical(url) if ":" in url else url
            folder, _, name = path.rpartition("/")
            if path in self._names:
                return url, self._names[path]
            if self._folder_named(folder):
                return url, path
            if not exists or "://" in path:
                continue
            if count < _WORTH_A_LISTING:  # a few files do not need their folder listed
                member = self._find_file(path)
            else:
                holder, look_closer = self._inspected(folder or "/")
                member = self._find_file(path) if look_closer and not holder else None
                member = f"{holder}/{name}" if holder else member
            if member:
                return url, member
        return None

    def _add(self, root: str) -> None:
        pending = [root]
        while pending:
            path = pending.pop()
            try:
                info = os.lstat(path)
                if is_link := stat.S_ISLNK(info.st_mode):
                    info = os.stat(path)
                file_id = info.st_dev, info.st_ino
                if stat.S_ISDIR(info.st_mode):
                    if file_id not in self._folders:
                        self._folders[file_id] = path
                        pending += [f"{path}/{name}" for name in os.listdir(path)]
                elif is_link or info.st_nlink > 1:
                    self._files[file_id], self._has_links = path, True
                elif path == root:
                    self._files[file_id] = path
                    self._parents.add(_file_id(os.path.dirname(path)))
            except (OSError, ValueError):  # what cannot be reached cannot be harmed
                continue

    def _find_folder_by_name(self, folder: str) -> bool:
        while folder and folder not in self._names:
            folder = folder.rpartition("/")[0]
        return bool(folder)

    def _find_holder(self, folder: str) -> str | None:
        """Return the set's name for a folder, or for the one in which it would be made."""
        if file_id := _file_id(folder):
            return self._folders.get(file_id)
        parent, name = os.path.split(folder)
        holder = self._find_holder(parent) if parent and name else None
        return holder and f"{holder}/{name}"

    def _inspect_folder(self, folder: str) -> tuple[str | None, bool]:
        """Return the set's name for a folder, and whether its entries need a look of their own."""
        if holder := self._find_holder(folder):
            return holder, False
        if self._has_links or _file_id(folder) in self._parents:
            return None, True
        try:
            with os.scandir(folder) as entries:
                return None, any(x.is_symlink() or self._is_our_folder(x) for x in entries)
        except (OSError, ValueError) as error:
            return None, not isinstance(error, FileNotFoundError)

    def _is_our_folder(self, entry: os.DirEntry[str]) -> bool:
        return entry.is_dir() and _file_id(entry.path) in self._folders

    def _find_file(self, path: str) -> str | None:
        file_id = _file_id(path)
        if file_id and (member := self._files.get(file_id) or self._folders.get(file_id)):
            return member
        with contextlib.suppress(OSError, ValueError):  # raised at the end of a chain of links
            for _ in range(_MAX_LINKS):
                folder, name = os.path.split(path)
                if holder := self._find_holder(folder):
                    return f"{holder}/{name}"
                path = os.path.join(folder, os.readlink(path))
        return None


def _file_id(path: str) -> _FileId | None:
    try:
        info = os.stat(path)
    except (OSError, ValueError):
        return None
    return info.st_dev, info.st_ino
