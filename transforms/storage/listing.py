"""This module lists folders and finds the sizes and change stamps of files, opening none."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from posixpath import basename
from shutil import SpecialFileError
from stat import S_ISDIR, S_ISREG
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
from transforms.storage.last_modified import get_date_if_changed
from transforms.storage.locations import get_filesystem, is_local, is_web
from transforms.storage.retry import call_with_retry, map_in_threads

_MAX_SINGLE_STATS = 16


@dataclass(slots=True, unsafe_hash=True)  # frozen ones are slow to make by the million
class FileInfo:
    """This is what `stat` learns of a file."""

    url: str
    size: int
    stamp: str
    """The stamp changes when the content does. It is empty for a missing or forbidden file."""


def exists(url: str) -> bool:
    return _stat_local(url) is not None if is_local(url) else fetch_info(url) is not None


def fetch_info(url: str) -> dict[str, Any] | None:
    """Return fsspec's metadata, or None. fsspec's `exists` would answer no on some faults."""
    try:
        return dict(call_with_retry("reach", url, lambda fs, path: fs.info(path)))
    except (FileNotFoundError, NotADirectoryError):
        return None


def is_folder(url: str) -> bool:
    if is_web(url) and (fetch_info(url) or {}).get("mimetype") != "text/html":
        return False  # or fsspec would download it, to look for links
    return bool(call_with_retry("reach", url, lambda fs, path: fs.isdir(path)))


def is_special(url: str) -> bool:
    """Tell whether this is a named pipe, a socket or a device, which could block its reader."""
    status = _stat_local(url) if is_local(url) else None
    return status is not None and not S_ISREG(status.st_mode) and not S_ISDIR(status.st_mode)


def refuse_special(url: str) -> None:
    if is_special(url):
        raise SpecialFileError("it is a named pipe or a device: save what it gives as a file")


def stat(url: str) -> FileInfo:
    """Return a file's size and stamp. A missing or forbidden file has neither, and fails later."""
    if is_local(url):
        if status := _stat_local(url):
            return FileInfo(url, status.st_size, f"{status.st_size}:{status.st_mtime_ns}")
        return FileInfo(url, 0, "")
    try:
        metadata = fetch_info(url)
    except MissingClientError:
        raise
    except (AccessRefusedError, InputError):
        metadata = None
    return _make_file_info(url, metadata) if metadata else FileInfo(url, 0, "")


def stat_all(urls: Iterable[str]) -> dict[str, FileInfo]:
    """Return `stat` for many files. A remote folder that holds many of them is listed instead."""
    infos: dict[str, FileInfo] = {}
    remote: dict[str, list[str]] = {}
    for url in dict.fromkeys(urls):
        if is_local(url):
            infos[url] = stat(url)
        else:
            remote.setdefault(url.rpartition("/")[0], []).append(url)
    crowded = [folder for folder in remote if len(remote[folder]) > _MAX_SINGLE_STATS]
    for files in map_in_threads(_stat_folder, crowded):
        infos |= {file.url: file for file in files}
    rest = [url for group in remote.values() for url in group if url not in infos]
    return infos | dict(zip(rest, map_in_threads(stat, rest), strict=True))


def list_names(folder: str) -> list[str]:
    """Return the sorted names in a folder, or no names if it is missing."""
    try:
        if is_local(folder):
            return sorted(call_with_retry("list", folder, lambda _, path: os.listdir(path)))
        paths = call_with_retry("list", folder, lambda fs, path: fs.ls(path, detail=False))
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(basename(path.rstrip("/")) for path in paths)


def walk(folder: str) -> list[FileInfo]:
    """Return every file below a folder, sorted by URL. Links are followed."""
    if is_local(folder):
        files = list(_walk_local(folder, frozenset()))
    else:
        root = get_filesystem(folder)[1].rstrip("/")
        listed = call_with_retry("list", folder, lambda fs, path: fs.find(path, detail=True))
        files = [
            _make_file_info(f"{folder}/{name.removeprefix(root).lstrip('/')}", metadata)
            for name, metadata in listed.items()
            if not name.endswith("/")
        ]
    return sorted(files, key=lambda file: file.url)


def iter_files_below(folder: str) -> Iterator[str]:
    """Yield the relative path of every file below a folder, from listings alone.

    A local link to a folder is not followed.
    """
    if is_local(folder):
        urls = (f"{parent}/{name}" for parent, _, names in os.walk(folder) for name in names)
    else:
        urls = (file.url for file in walk(folder))
    return (url[len(folder) + 1 :] for url in urls)


def glob(pattern: str) -> list[str]:
    if is_local(pattern):
        return sorted(_StrictLocalFileSystem().glob(pattern))
    return call_with_retry(
        "list", pattern, lambda fs, path: sorted(map(fs.unstrip_protocol, fs.glob(path)))
    )


class _StrictLocalFileSystem(LocalFileSystem):
    """This raises for a folder that cannot be listed, which fsspec's glob would silently skip."""

    def ls(self, path: str, detail: bool = False, **options: Any) -> Any:
        try:
            return super().ls(path, detail, **options)
        except (FileNotFoundError, NotADirectoryError):
            raise
        except OSError as error:
            raise _make_listing_error(path, error) from error


def _make_listing_error(folder: str, error: OSError) -> Exception:
    error_type = StorageError if is_local_fault(error) else InputError
    return error_type(f"cannot list {folder}: {error_text(error)}")


def _stat_local(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        if is_local_fault(error):
            raise StorageError(f"cannot reach {path}: {error_text(error)}") from error
        return None


def _stat_folder(folder: str) -> list[FileInfo]:
    try:
        listed = call_with_retry("list", folder, lambda fs, path: fs.ls(path, detail=True))
    except (OSError, AccessRefusedError):  # its files may still be read
        return []
    return [_make_file_info(f"{folder}/{basename(x['name'])}", x) for x in listed if x.get("size")]


def _make_file_info(url: str, metadata: dict[str, Any]) -> FileInfo:
    keys = ("ETag", "etag", "mtime", "LastModified", "updated", "created")
    version = next((str(metadata[key]).strip('"') for key in keys if metadata.get(key)), "")
    if not version and (date := metadata.get("Last-Modified")):
        version = get_date_if_changed(url, str(date))
    return FileInfo(url, metadata.get("size") or 0, f"{metadata.get('size')}:{version}")


def _walk_local(folder: str, ancestors: frozenset[str]) -> Iterator[FileInfo]:
    real = os.path.realpath(folder)
    if real in ancestors:
        return
    try:
        children = [(child.path, child.is_dir()) for child in os.scandir(folder)]
    except FileNotFoundError:
        return
    except OSError as error:
        raise _make_listing_error(folder, error) from error
    for path, is_dir in children:
        if is_dir:
            yield from _walk_local(path, ancestors | {real})
        else:
            yield stat(path)
