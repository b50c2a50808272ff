"""The folder of an export: new files wait in a hidden folder, and move into place together."""

import contextlib
import errno
import hashlib
import io
import itertools
import json
import os
import posixpath
import re
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import IO, Any

import fsspec

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.storage.locations import EXTRA_BY_PROTOCOL, get_filesystem, get_protocol
from transforms.storage.naming import to_collision_key
from transforms.storage.ranges import open_file

RECORD_FILE = ".kpfcp-export"
"""It lists the files that exports wrote, one line of JSON each: [path, start of its SHA-256]."""
STAGING_FOLDER = ".kpfcp-export.partial"

_HASH_BYTES = 16
_DRAFT = re.compile(r"\.[0-9a-f]{32}\.partial")


class Staging:
    """This is an export's folder. Nothing that a user sees there changes before `commit`."""

    def __init__(self, url: str, *, overwrite: bool) -> None:
        self.url, self.overwrite = url, overwrite
        self._scratch = f"{url}/{STAGING_FOLDER}"
        self._remote_files = None if storage.is_local(url) else {x.url for x in storage.walk(url)}
        self._created: list[str] = []
        self._hashes = bytearray()
        """The created files' hashes lie end to end, which takes a fraction of a dict's memory."""
        self._changed: list[str] = []
        self._digest = hashlib.sha256(os.fsencode(url))
        self._stale: dict[str, bytes] = {}
        self._stale_slots: set[str] = set()
        self.refusal_on_change: str | None = None
        """If it is set, this is the error for any file that differs from what is there."""
        self.warnings: dict[str, tuple[int, str]] = {}
        """This says how often each problem arose, and its first example."""

    def exists(self, name: str) -> bool:
        if self._remote_files is None:
            return os.path.lexists(f"{self.url}/{name}")
        return f"{self.url}/{name}" in self._remote_files

    def warn(self, problem: str, example: str) -> None:
        count, first = self.warnings.get(problem, (0, example))
        self.warnings[problem] = (count + 1, first)

    def read_record(self) -> Iterator[tuple[str, bytes]]:
        """Yield the path and hash of each file that an earlier export wrote, or was about to."""
        if not self.exists(RECORD_FILE):
            return
        url = f"{self.url}/{RECORD_FILE}"
        try:
            with _open_for_reading(url) as file:
                for name, digits in map(json.loads, file):
                    if {"", ".", ".."}.isdisjoint(name.split("/")):
                        yield name, bytes.fromhex(digits)
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"cannot read {url}: remove it, or choose another folder") from error

    def find_stale(self, planned: Iterable[str]) -> Collection[str]:
        """Return the files that earlier exports wrote and this one will not.

        A file that has been changed since is the user's own, and is not among them.
        """
        planned = set(planned if self.exists(RECORD_FILE) else ())
        for name, recorded in self.read_record():
            if name in planned or not self.exists(name):
                continue
            url = f"{self.url}/{name}"
            if not os.path.islink(url) and _hash(url) == recorded:
                self._stale[name] = recorded
                self._stale_slots.add(to_collision_key(name))
        return self._stale.keys()

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[IO[bytes]]:
        """Open a file of the export. It is dropped if its equal is already in place."""
        url = f"{self.url}/{name}"
        with contextlib.suppress(_AlreadyThereError):
            with storage.atomic_write(f"{self._scratch}/{name}", self._scratch) as draft:
                with open(draft, "wb") as file:
                    yield file
                new = _hash(draft) or b""
                self._created.append(name)
                self._hashes += new
                self._digest.update(os.fsencode(name) + new)
                exists = self._is_file(name)
                # Where letter case does not count, this may be a stale file that is about to go.
                if exists and _hash(url) == new and not self._will_be_removed(name):
                    raise _AlreadyThereError
                if exists and not self.overwrite:
                    raise InputError(describe_conflict(url))
                if self.refusal_on_change:
                    raise InputError(self.refusal_on_change)
            self._changed.append(name)

    def _will_be_removed(self, name: str) -> bool:
        return self.overwrite and bool(self._stale) and to_collision_key(name) in self._stale_slots

    def digest(self) -> str:
        """Return a hash of the folder's URL and of every file that was created so far."""
        return self._digest.hexdigest()

    def discard(self) -> None:
        """Remove the staging folder, whether it is this export's or a killed one's."""
        if os.path.islink(self._scratch):
            raise InputError(f"{self._scratch} is a link: remove it, or choose another folder")
        storage.remove_tree(self._scratch)

    def commit(self, manifests: Collection[str]) -> None:
        """Move the new files into place, and with `overwrite` remove the stale ones.

        Changed manifests go first and come back last, so a kill never leaves one that names
        missing audio. The record names old and new files throughout, for the next export.
        """
        manifests = set(manifests)
        if self._changed:
            self._write_record(itertools.chain(self.read_record(), self._created_files()))
        new_manifests = [name for name in self._changed if name in manifests]
        self._apply_to_each(self._remove, [x for x in reversed(new_manifests) if self._is_file(x)])
        if self.overwrite:
            self._apply_to_each(self._remove, list(reversed(self._stale)))
            self._remove_empty_folders(self._stale)
            self._stale = {}
        self._apply_to_each(self._move, [name for name in self._changed if name not in manifests])
        for name in new_manifests:
            self._move(name)
        self._write_record(itertools.chain(self._created_files(), self._stale.items()))
        self._remove_drafts()

    def _created_files(self) -> Iterator[tuple[str, bytes]]:
        for number, name in enumerate(self._created):
            yield name, bytes(self._hashes[number * _HASH_BYTES : (number + 1) * _HASH_BYTES])

    def _is_file(self, name: str) -> bool:
        return self.exists(name) and not os.path.isdir(f"{self.url}/{name}")

    def _write_record(self, files: Iterable[tuple[str, bytes]]) -> None:
        url = f"{self.url}/{RECORD_FILE}"
        with (
            contextlib.suppress(_AlreadyThereError),
            storage.atomic_write(url, self._scratch) as draft,
        ):
            with open(draft, "w", encoding="ascii") as file:
                file.writelines(json.dumps([name, x.hex()]) + "\n" for name, x in files)
            if _hash(url) == _hash(draft):
                raise _AlreadyThereError

    def _apply_to_each(self, action: Callable[[str], None], names: list[str]) -> None:
        if self._remote_files is not None:
            storage.map_in_threads(action, names)
            return
        for name in names:
            action(name)

    def _remove(self, name: str) -> None:
        storage.remove(f"{self.url}/{name}")

    def _move(self, name: str) -> None:
        staged, url = f"{self._scratch}/{name}", f"{self.url}/{name}"
        if self._remote_files is not None:
            storage.call_with_retry("write", url, lambda fs, _: _move_remote(fs, staged, url))
            return
        try:
            os.makedirs(os.path.dirname(url), exist_ok=True)
            os.replace(staged, url)
        except OSError as error:
            if error.errno != errno.EXDEV:
                message = f"cannot write {url}: {storage.error_text(error)}"
                raise storage.StorageError(message) from error
            with storage.atomic_write(url) as draft:  # a folder of the export links to another disk
                shutil.copyfile(staged, draft)

    def _remove_empty_folders(self, removed: Iterable[str]) -> None:
        folders = list_parent_folders(removed) if self._remote_files is None else set()
        for folder in sorted(folders, key=len, reverse=True):
            with contextlib.suppress(OSError):
                os.rmdir(f"{self.url}/{folder}")

    def _remove_drafts(self) -> None:
        """Remove the temporary files that a killed export left beside the real ones."""
        for folder in (
            {"", *list_parent_folders(self._created)} if self._remote_files is None else ()
        ):
            for name in filter(_DRAFT.fullmatch, storage.list_names(f"{self.url}/{folder}")):
                self._remove(posixpath.join(folder, name))


class _AlreadyThereError(Exception):
    """It is raised to drop a draft, instead of publishing it."""


def describe_conflict(url: str) -> str:
    return f"{url} exists, and differs: choose another folder, or use --overwrite"


def list_parent_folders(names: Iterable[str]) -> set[str]:
    """Return every folder on the way to these relative paths."""
    folders: set[str] = set()
    for name in names:
        while (name := name.rpartition("/")[0]) and name not in folders:
            folders.add(name)
    return folders


def _move_remote(fs: Any, source: str, target: str) -> None:
    old, new = get_filesystem(source)[1], get_filesystem(target)[1]
    if get_protocol(target) not in EXTRA_BY_PROTOCOL:  # an object store has no folders to make
        fs.makedirs(posixpath.dirname(new), exist_ok=True)
    # The generic `mv` is a copy too, but takes `[` for a glob, and cannot be retried.
    can_rename = type(fs).mv is not fsspec.AbstractFileSystem.mv
    (fs.mv if can_rename and get_protocol(target) not in EXTRA_BY_PROTOCOL else fs.cp_file)(
        old, new
    )


def _open_for_reading(url: str) -> IO[bytes]:
    file: Any = open_file(url)
    return file if storage.is_local(url) else io.BufferedReader(file, 1 << 22)


def _hash(url: str) -> bytes | None:
    """Hash a file, or return None if there is no regular file there that can be read."""
    if storage.is_local(url) and not os.path.isfile(url):
        return None
    try:
        with _open_for_reading(url) as file:
            return hashlib.file_digest(file, "sha256").digest()[:_HASH_BYTES]  # type: ignore[call-overload]
    except (FileNotFoundError, PermissionError):
        return None
