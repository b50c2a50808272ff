"""This module reads, writes, moves and removes whole files. Every write is atomic."""

import contextlib
import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from transforms.storage.faults import AccessRefusedError, StorageError, error_text
from transforms.storage.listing import exists, walk
from transforms.storage.locations import EXTRA_BY_PROTOCOL, get_filesystem, get_protocol, is_local
from transforms.storage.retry import call_with_retry, map_in_threads
from transforms.storage.temporary import make_temporary_file

_ATOMIC_PROTOCOLS = {*EXTRA_BY_PROTOCOL, "az", "abfs", "abfss", "memory"}
"""With these protocols an upload is atomic by itself, so it needs no rename."""


def read(url: str) -> bytes:
    return bytes(call_with_retry("read", url, lambda fs, path: fs.cat_file(path)))


def download(url: str, local_path: str) -> None:
    # For a large object, s3fs would begin one download, drop it, and begin again in parts.
    options = {"max_concurrency": 1} if EXTRA_BY_PROTOCOL.get(get_protocol(url)) == "s3" else {}

    def attempt(fs: Any, path: str) -> None:
        try:
            fs.get_file(path, local_path, **options)
        except OSError as error:
            if error.filename != local_path:
                raise
            if error.__context__:  # gcsfs failed, and then could not remove its target
                raise error.__context__ from error.__context__.__cause__
            raise StorageError(f"cannot write a copy of {url}: {error_text(error)}") from error

    call_with_retry("read", url, attempt)


def remove(url: str) -> None:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        call_with_retry("remove", url, lambda fs, path: fs.rm_file(path))


def remove_tree(url: str) -> None:
    if not is_local(url):
        map_in_threads(remove, [file.url for file in walk(url)])
        return
    with contextlib.suppress(FileNotFoundError):
        call_with_retry("remove", url, lambda _, path: shutil.rmtree(path))


@contextlib.contextmanager
def atomic_write(url: str, scratch: str | None = None, *, durable: bool = True) -> Iterator[str]:
    """Yield the local path of a draft, which replaces `url` in one step unless an error is raised.

    A local file is drafted in `scratch`, which must be on its file system, or else beside it.
    """
    folder = scratch or os.path.dirname(url)
    try:
        with _reserve_draft(folder) if is_local(url) else make_temporary_file() as draft:
            yield draft
            _publish(draft, url, durable)
    except OSError as error:
        raise StorageError(f"cannot write {url}: {error_text(error)}") from error


def write_unsynced(url: str, data: bytes, scratch: str) -> None:
    """Write a file atomically but without fsync, so that a power cut may lose or empty it."""
    with atomic_write(url, scratch, durable=False) as draft:
        Path(draft).write_bytes(data)


def write(url: str, data: bytes, scratch: str | None = None) -> None:
    with atomic_write(url, scratch) as draft:
        Path(draft).write_bytes(data)


def move(source: str, target: str) -> None:
    """Put a whole file in the place of `target`, in one step. If that takes a copy, it stays."""
    if not is_local(target):
        call_with_retry("write", target, lambda fs, path: _move_remote(fs, source, path, target))
        return
    try:
        _replace(source, target, durable=True)
    except OSError as error:
        raise StorageError(f"cannot write {target}: {error_text(error)}") from error


def is_draft_name(name: str) -> bool:
    """Say whether a file of this name is what `atomic_write` leaves when it is killed."""
    return bool(re.fullmatch(r"\.[0-9a-f]{32}\.partial", name))


def _make_draft_name() -> str:
    return f".{uuid.uuid4().hex}.partial"


@contextlib.contextmanager
def _reserve_draft(folder: str) -> Iterator[str]:
    os.makedirs(folder, exist_ok=True)
    draft = os.path.join(folder, _make_draft_name())
    try:
        yield draft
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


def _publish(draft: str, url: str, durable: bool) -> None:
    if is_local(url):
        _rename(draft, url, durable)
        return
    try:
        call_with_retry("write", url, lambda fs, path: _upload(fs, draft, path, url))
    except AccessRefusedError as error:  # a job can skip a forbidden input, but not an output
        raise StorageError(str(error)) from error


def _rename(draft: str, target: str, durable: bool) -> None:
    if durable:  # or a power cut could leave a marker beside an empty file
        with open(draft, "rb") as file:
            os.fsync(file.fileno())
    _replace(draft, target, durable=durable)


def _replace(draft: str, target: str, *, durable: bool) -> None:
    os.makedirs(os.path.dirname(target), exist_ok=True)
    try:
        os.replace(draft, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with atomic_write(target, durable=durable) as same_device_draft:
            shutil.copyfile(draft, same_device_draft)


def _upload(fs: Any, draft: str, path: str, url: str) -> None:
    if get_protocol(url) in _ATOMIC_PROTOCOLS:
        fs.put_file(draft, path)
        return
    folder = path.rpartition("/")[0]
    fs.makedirs(folder, exist_ok=True)
    fs.put_file(draft, hidden := f"{folder}/{_make_draft_name()}")
    fs.mv(hidden, path)


def _move_remote(fs: Any, source: str, path: str, url: str) -> None:
    is_object_store = get_protocol(url) in EXTRA_BY_PROTOCOL
    if not is_object_store:
        fs.makedirs(path.rpartition("/")[0], exist_ok=True)
    # The generic `mv` is a copy too, but takes `[` for a glob, and cannot be retried.
    can_rename = not is_object_store and type(fs).mv is not fsspec.AbstractFileSystem.mv
    (fs.mv if can_rename else fs.cp_file)(get_filesystem(source)[1], path)


@dataclass(frozen=True)
class Folder:
    """A folder gives the trainer, which knows nothing of fsspec, access to its small files."""

    url: str

    def exists(self, name: str) -> bool:
        return exists(f"{self.url}/{name}")

    def read(self, name: str) -> bytes:
        return read(f"{self.url}/{name}")

    def write(self, name: str, data: bytes) -> None:
        write(f"{self.url}/{name}", data)

    def __str__(self) -> str:
        return self.url
