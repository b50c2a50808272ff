"""The folder of an export: new files wait in a hidden folder, and move into place together."""

import contextlib
import hashlib
import itertools
import json
import os
import posixpath
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import IO, Any, TypeVar

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.corpora.export.drafts import (
    STAGING_FOLDER,
    Draft,
    UnchangedError,
    hash_file,
    open_for_reading,
)
from transforms.corpora.export.names import NameSet
from transforms.storage.naming import to_collision_key

RECORD_FILE = ".kpfcp-export"
"""It lists the files that exports wrote, one line of JSON each: [path, start of its SHA-256]."""

T = TypeVar("T")

_MANIFEST_FOLDER = "manifests"
_REQUESTS_AT_ONCE = 4096


class Staging:
    """This is an export's folder. Nothing that a user sees there changes before `commit`."""

    def __init__(self, url: str, *, overwrite: bool) -> None:
        self.url, self.overwrite = url, overwrite
        self._scratch = f"{url}/{STAGING_FOLDER}"
        self._remote_files = None if storage.is_local(url) else {x.url for x in storage.walk(url)}
        self._drafts = tempfile.TemporaryFile("w+", encoding="ascii", prefix="kpfcp-")  # noqa: SIM115
        """This has a line for each finished draft, since a list of millions would fill memory."""
        self._has_changes = False
        self._digest = hashlib.sha256(os.fsencode(url))
        self._stale: dict[str, str] = {}
        self._stale_slots: set[str] = set()
        self.refusal_on_change: str | None = None
        """If it is set, this is the error for any file that differs from what is there."""
        self.warnings: dict[str, tuple[int, str]] = {}
        """This says how often each problem arose, and its first example."""

    def close(self) -> None:
        self._drafts.close()

    def exists(self, name: str) -> bool:
        if self._remote_files is None:
            return os.path.lexists(f"{self.url}/{name}")
        return f"{self.url}/{name}" in self._remote_files

    def warn(self, problem: str, example: str) -> None:
        count, first = self.warnings.get(problem, (0, example))
        self.warnings[problem] = (count + 1, first)

    def read_record(self) -> Iterator[tuple[str, str]]:
        """Yield the path and hash of each file that an earlier export wrote, or was about to."""
        if not self.exists(RECORD_FILE):
            return
        url = f"{self.url}/{RECORD_FILE}"
        try:
            with open_for_reading(url) as file:
                for name, digits in map(json.loads, file):
                    if {"", ".", ".."}.isdisjoint(name.split("/")):
                        yield name, bytes.fromhex(digits).hex()
        except (OSError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"cannot read {url}: remove it, or choose another folder") from error

    def find_stale(self, planned: Iterable[str]) -> Collection[str]:
        """Return the files that earlier exports wrote and this one will not.

        A file that has been changed since is the user's own, and is not among them.
        """
        is_planned = NameSet(planned if self.exists(RECORD_FILE) else ())
        for name, recorded in self.read_record():
            if name in is_planned or not self.exists(name):
                continue
            url = f"{self.url}/{name}"
            if not os.path.islink(url) and hash_file(url) == recorded:
                self._stale[name] = recorded
                self._stale_slots.add(to_collision_key(name))
        return self._stale.keys()

    def may_be_in_place(self, name: str) -> bool:
        """Say whether there is a file of this name that can stay, if the export has its equal."""
        # Where letter case does not count, this may be a stale file that is about to go.
        is_stale = self.overwrite and self._stale and to_collision_key(name) in self._stale_slots
        return self._is_file(name) and not is_stale

    @contextlib.contextmanager
    def create(self, name: str) -> Iterator[IO[bytes]]:
        """Open a manifest of the export."""
        draft = Draft(self.url, _MANIFEST_FOLDER, name, self.may_be_in_place(name))
        with draft.create() as file:
            yield file
        self.add(draft)

    def add(self, draft: Draft) -> None:
        """Take a finished draft into the export. Raise InputError if it may not go in place."""
        if not draft.is_in_place:
            if not self.overwrite and self._is_file(draft.name):
                raise InputError(describe_conflict(f"{self.url}/{draft.name}"))
            if self.refusal_on_change:
                raise InputError(self.refusal_on_change)
            self._has_changes = True
        self._digest.update(os.fsencode(draft.name) + bytes.fromhex(draft.digest))
        print(
            json.dumps([draft.folder, draft.name, draft.digest, draft.is_in_place]),
            file=self._drafts,
        )

    def digest(self) -> str:
        """Return a hash of the folder's URL and of every file that was created so far."""
        return self._digest.hexdigest()

    def prepare(self, batch_keys: Iterable[str]) -> bool:
        """Keep only these batches of a stopped export, and say whether there are any."""
        if os.path.islink(self._scratch):
            raise InputError(f"{self._scratch} is a link: remove it, or choose another folder")
        found = storage.list_names(self._scratch)
        wanted = set(batch_keys if found else ())
        unwanted = [name for name in found if name.removesuffix(".json") not in wanted]
        for url in (f"{self._scratch}/{name}" for name in unwanted):
            is_tree = storage.is_folder(url) and not os.path.islink(url)
            (storage.remove_tree if is_tree else storage.remove)(url)
        return len(unwanted) < len(found)

    def discard(self) -> None:
        """Remove the staging folder."""
        storage.remove_tree(self._scratch)

    def commit(self) -> None:
        """Move the new files into place, and with `overwrite` remove the stale ones.

        Changed manifests go first and come back last, so a kill never leaves one that names
        missing audio. The record names old and new files throughout, for the next export.
        """
        if self._has_changes:
            self._write_record(itertools.chain(self.read_record(), self._list_files()))
        manifests = list(self._list_changed(manifests=True))
        self._apply_to_each(
            self._remove, [x.name for x in manifests[::-1] if self._is_file(x.name)]
        )
        if self.overwrite:
            self._apply_to_each(self._remove, reversed(self._stale))
            self._remove_empty_folders(self._stale)
            self._stale = {}
        self._apply_to_each(self._move, self._list_changed(manifests=False))
        for draft in manifests:
            self._move(draft)
        self._write_record(itertools.chain(self._list_files(), self._stale.items()))
        self._remove_temporary_files()

    def _read_drafts(self) -> Iterator[Any]:
        self._drafts.seek(0)
        return map(json.loads, self._drafts)

    def _list_files(self) -> Iterator[tuple[str, str]]:
        return ((name, digest) for _, name, digest, _ in self._read_drafts())

    def _list_changed(self, *, manifests: bool) -> Iterator[Draft]:
        """Yield the manifests that are not in place yet, or else the audio files and shards."""
        for folder, name, _, is_in_place in self._read_drafts():
            if not is_in_place and (folder == _MANIFEST_FOLDER) == manifests:
                yield Draft(self.url, folder, name, may_be_in_place=False)

    def _is_file(self, name: str) -> bool:
        return self.exists(name) and not os.path.isdir(f"{self.url}/{name}")

    def _write_record(self, files: Iterable[tuple[str, str]]) -> None:
        url = f"{self.url}/{RECORD_FILE}"
        with (
            contextlib.suppress(UnchangedError),
            storage.atomic_write(url, self._scratch) as draft,
        ):
            with open(draft, "w", encoding="ascii") as file:
                file.writelines(json.dumps([name, x]) + "\n" for name, x in files)
            if hash_file(url) == hash_file(draft):
                raise UnchangedError

    def _apply_to_each(self, action: Callable[[T], None], files: Iterable[T]) -> None:
        files = iter(files)
        if self._remote_files is None:
            for file in files:
                action(file)
        while group := list(itertools.islice(files, _REQUESTS_AT_ONCE)):
            storage.map_in_threads(action, group)

    def _remove(self, name: str) -> None:
        storage.remove(f"{self.url}/{name}")

    def _move(self, draft: Draft) -> None:
        storage.move(draft.url, f"{self.url}/{draft.name}")

    def _remove_empty_folders(self, removed: Iterable[str]) -> None:
        folders = list_parent_folders(removed) if self._remote_files is None else set()
        for folder in sorted(folders, key=len, reverse=True):
            with contextlib.suppress(OSError):
                os.rmdir(f"{self.url}/{folder}")

    def _remove_temporary_files(self) -> None:
        """Remove the temporary files that a killed export left beside the real ones."""
        if self._remote_files is not None:
            return
        for folder in {"", *list_parent_folders(name for name, _ in self._list_files())}:
            with os.scandir(f"{self.url}/{folder}") as entries:
                for name in [x.name for x in entries if storage.is_draft_name(x.name)]:
                    self._remove(posixpath.join(folder, name))


def describe_conflict(url: str) -> str:
    return f"{url} exists, and differs: choose another folder, or use --overwrite"


def list_parent_folders(names: Iterable[str]) -> set[str]:
    """Return every folder on the way to these relative paths."""
    folders: set[str] = set()
    for name in names:
        while (name := name.rpartition("/")[0]) and name not in folders:
            folders.add(name)
    return folders
