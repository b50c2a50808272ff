"""What is there: files' sizes and stamps, and folders' contents. No file is opened."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from kpfcp_core.errors import InputError
from transforms.storage.faults import (
    AccessRefusedError,
    MissingClientError,
    StorageError,
    error_text,
    is_local_fault,
)
from transforms.storage.locations import is_local, is_web, locate
from transforms.storage.retry import call_with_retry, map_in_threads
from transforms.storage.web_dates import date_for_stamp

_WORTH_A_LISTING = 16


@dataclass(slots=True, unsafe_hash=True)  # frozen ones are slow to make by the million
class FileInfo:
    url: str
    size: int
    stamp: str
    """Changes when the content does. Empty if the file is missing or forbidden."""


def exists(url: str) -> bool:
    return _local_stat(url) is not None if is_local(url) else info(url) is not None


def info(url: str) -> dict[str, Any] | None:
    """What fsspec knows of a file or folder. Its own `exists` takes some faults for "no"."""
    try:
        return dict(call_with_retry("reach", url, lambda fs, path: fs.info(path)))
    except (FileNotFoundError, NotADirectoryError):
        return None


def is_folder(url: str) -> bool:
    if is_web(url) and (info(url) or {}).get("mimetype") != "text/html":
        return False  # or fsspec would download it, to look for links
    return bool(call_with_retry("reach", url, lambda fs, path: fs.isdir(path)))


def stat(url: str) -> FileInfo:
    """A file's size and stamp. A missing or forbidden file has neither, and fails when read."""
    if is_local(url):
        if found := _local_stat(url):
            return FileInfo(url, found.st_size, f"{found.st_size}:{found.st_mtime_ns}")
        return FileInfo(url, 0, "")
    try:
        known = info(url)
    except MissingClientError:
        raise
    except (AccessRefusedError, InputError):
        known = None
    return _entry(url, known) if known else FileInfo(url, 0, "")


def stat_all(urls: Iterable[str]) -> dict[str, FileInfo]:
    """`stat` for many files; a remote folder that holds several of them is listed instead."""
    found: dict[str, FileInfo] = {}
    remote: dict[str, list[str]] = {}
    for url in dict.fromkeys(urls):
        if is_local(url):
            found[url] = stat(url)
        else:
            remote.setdefault(url.rpartition("/")[0], []).append(url)
    for entries in map_in_threads(
        _listing, [x for x in remote if len(remote[x]) > _WORTH_A_LISTING]
    ):
        found |= {entry.url: entry for entry in entries}
    rest = [url for group in remote.values() for url in group if url not in found]
    return found | dict(zip(rest, map_in_threads(stat, rest), strict=True))


def list_names(folder: str) -> list[str]:
    """What a folder holds, sorted; nothing if it is missing."""
    try:
        if is_local(folder):
            return sorted(call_with_retry("list", folder, lambda _, path: os.listdir(path)))
        found = call_with_retry("list", folder, lambda fs, path: fs.ls(path, detail=False))
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(path.rstrip("/").rpartition("/")[2] for path in found)


def walk(folder: str) -> list[FileInfo]:
    """Every file below a folder, sorted. Links are followed."""
    if is_local(folder):
        entries = list(_walk_local(folder, frozenset()))
    else:
        root = locate(folder)[1].rstrip("/")
        found = call_with_retry("list", folder, lambda fs, path: fs.find(path, detail=True))
        entries = [
            _entry(f"{folder}/{name.removeprefix(root).lstrip('/')}", known)
            for name, known in found.items()
            if not name.endswith("/")
        ]
    return sorted(entries, key=lambda entry: entry.url)


def files_below(folder: str) -> Iterator[str]:
    """Yield the relative path of every file below a folder, from listings alone.

    A local link to a folder is not followed.
    """
    if is_local(folder):
        urls = (f"{parent}/{name}" for parent, _, files in os.walk(folder) for name in files)
    else:
        urls = (entry.url for entry in walk(folder))
    return (url[len(folder) + 1 :] for url in urls)


def glob(pattern: str) -> list[str]:
    if is_local(pattern):
        return sorted(_StrictLocal().glob(pattern))
    return sorted(
        call_with_retry(
            "list", pattern, lambda fs, path: [fs.unstrip_protocol(x) for x in fs.glob(path)]
        )
    )


class _StrictLocal(LocalFileSystem):
    """fsspec's glob passes over a folder that it cannot list, and all the audio in it."""

    def ls(self, path: str, detail: bool = False, **options: Any) -> Any:
        try:
            return super().ls(path, detail, **options)
        except (FileNotFoundError, NotADirectoryError):
            raise
        except OSError as error:
            raise _cannot_list(path, error) from error


def _cannot_list(folder: str, error: OSError) -> Exception:
    kind = StorageError if is_local_fault(error) else InputError
    return kind(f"cannot list {folder}: {error_text(error)}")


def _local_stat(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        if is_local_fault(error):
            raise StorageError(f"cannot reach {path}: {error_text(error)}") from error
        return None


def _listing(folder: str) -> list[FileInfo]:
    try:
        found = call_with_retry("list", folder, lambda fs, path: fs.ls(path, detail=True))
    except (OSError, AccessRefusedError):  # its files may still be read
        return []
    named = ((known["name"].rpartition("/")[2], known) for known in found if known.get("size"))
    return [_entry(f"{folder}/{name}", known) for name, known in named]


def _entry(url: str, known: dict[str, Any]) -> FileInfo:
    keys = ("ETag", "etag", "mtime", "LastModified", "updated", "created")
    mark = next((str(known[key]).strip('"') for key in keys if known.get(key)), "")
    if not mark and (date := known.get("Last-Modified")):
        mark = date_for_stamp(url, str(date))
    return FileInfo(url, known.get("size") or 0, f"{known.get('size')}:{mark}")


def _walk_local(folder: str, above: frozenset[str]) -> Iterator[FileInfo]:
    real = os.path.realpath(folder)
    if real in above:
        return
    try:
        children = [(child.path, child.is_dir()) for child in os.scandir(folder)]
    except FileNotFoundError:
        return
    except OSError as error:
        raise _cannot_list(folder, error) from error
    for path, is_dir in children:
        if is_dir:
            yield from _walk_local(path, above | {real})
        else:
            yield stat(path)
