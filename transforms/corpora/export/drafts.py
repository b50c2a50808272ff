"""Writes one file of an export to the hidden folder, where it waits to be moved into place."""

import contextlib
import hashlib
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

from transforms import storage
from transforms.storage.ranges import open_file

STAGING_FOLDER = ".kpfcp-export.partial"

_HASH_DIGITS = 32


@dataclass
class Draft:
    """A draft is a file of the export in `root`, before it is in place."""

    root: str
    folder: str
    """The draft waits in this folder, within the staging folder."""
    name: str
    """This is the file's path within the export."""
    may_be_in_place: bool
    """If true, a file of this name exists, and can stay if it has the same bytes."""
    digest: str = ""
    is_in_place: bool = False
    """If true, the file is in place already, and no draft need wait."""

    @property
    def url(self) -> str:
        return f"{self.root}/{STAGING_FOLDER}/{self.folder}/{self.name}"

    @contextlib.contextmanager
    def create(self) -> Iterator[IO[bytes]]:
        """Open the draft. It appears whole or not at all, and not if its equal is in place."""
        with contextlib.suppress(UnchangedError), storage.atomic_write(self.url) as path:
            with open(path, "wb") as file:
                yield file
            if self._set_digest(hash_file(path)):
                raise UnchangedError

    def resume(self, digest: str, stamp: str) -> bool:
        """Take over what an earlier run wrote, and return False if it is gone or has changed."""
        return self._set_digest(digest) or bool(stamp and storage.stat(self.url).stamp == stamp)

    def _set_digest(self, digest: str) -> bool:
        self.digest = digest
        self.is_in_place = self.may_be_in_place and hash_file(f"{self.root}/{self.name}") == digest
        return self.is_in_place


class UnchangedError(Exception):
    """It is raised within `atomic_write`, to drop a file whose equal is in place."""


def open_for_reading(url: str) -> IO[bytes]:
    file: Any = open_file(url)
    return file if storage.is_local(url) else io.BufferedReader(file, 1 << 22)


def hash_file(url: str) -> str:
    """Return the start of a file's SHA-256, or "" if there is no regular file that can be read."""
    if storage.is_local(url) and not os.path.isfile(url):
        return ""
    try:
        with open_for_reading(url) as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:_HASH_DIGITS]  # type: ignore[call-overload]
    except (FileNotFoundError, PermissionError):
        return ""
