"""The one storage layer: local paths and fsspec URLs, retries, and files that appear whole."""

from __future__ import annotations

import contextlib
import errno
import os
import posixpath
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import fsspec

from kpfcp_core.errors import InputError

T = TypeVar("T")
R = TypeVar("R")

_WAITS_S = (0.25, 1.0, 4.0)
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcp", "gcs": "gcp"}
_ATOMIC_UPLOADS = {*_EXTRAS, "az", "abfs", "abfss", "memory"}
_PERMANENT = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError)


class StorageError(Exception):
    """Storage failed. That says nothing about any one input, so it stops the job."""


@dataclass(frozen=True, slots=True)
class Entry:
    url: str
    size: int
    stamp: str
    """Changes when the content does."""


def is_local(url: str) -> bool:
    return "://" not in url


def normalise(url: str | os.PathLike[str]) -> str:
    """An absolute local path, or a URL without a final slash."""
    text = os.fspath(url).removeprefix("file://")
    return os.path.abspath(os.path.expanduser(text)) if is_local(text) else text.rstrip("/")


def resolve(path: str, listed_in: str) -> str:
    """A path from a list, which is relative to that list, perhaps with Windows's backslashes."""
    path = path.removeprefix("file://")
    if not is_local(path):
        return path
    folder = listed_in.rpartition("/")[0] or "/"
    if "\\" in path and not os.path.exists(os.path.join(folder, path)):
        path = path.replace("\\", "/")
    protocol, mark, rest = folder.rpartition("://")
    joined = posixpath.normpath(posixpath.join(rest, path))
    return joined if path.startswith("/") else protocol + mark + joined


def locate(url: str) -> tuple[Any, str]:
    """The file system and the path within it."""
    if is_local(url):
        return fsspec.filesystem("file"), url
    protocol = url.partition("://")[0]
    try:
        fs, path = fsspec.core.url_to_fs(url)
    except ImportError as error:
        extra = _EXTRAS.get(protocol)
        hint = f"run `pip install '.[{extra}]'` in kpfcp's checkout" if extra else error
        raise InputError(f"{url} needs a package that is not installed: {hint}") from error
    except ValueError as error:
        raise InputError(f"{url}: {error}") from error
    fs.invalidate_cache()  # s3fs would go on showing an old listing
    return fs, path


def call(verb: str, url: str, action: Callable[[Any, str], R]) -> R:
    """Run `action(fs, path)`, retrying what may pass. A missing or forbidden file will not."""
    waits = list(() if is_local(url) else _WAITS_S)
    while True:
        try:
            return action(*locate(url))
        except (*_PERMANENT, InputError, StorageError):
            raise
        except Exception as error:
            if not waits:
                raise StorageError(f"cannot {verb} {url}: {describe(error)}") from error
            time.sleep(waits.pop(0))


def describe(error: BaseException) -> str:
    """An error's cause, without the path that the caller already names."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    if isinstance(error, FileNotFoundError):
        return "No such file or directory"
    return str(error) or type(error).__name__


def exists(url: str) -> bool:
    return bool(call("reach", url, lambda fs, path: fs.exists(path)))


def is_folder(url: str) -> bool:
    return bool(call("reach", url, lambda fs, path: fs.isdir(path)))


def read(url: str) -> bytes:
    return bytes(call("read", url, lambda fs, path: fs.cat_file(path)))


def download(url: str, local: str) -> None:
    call("read", url, lambda fs, path: fs.get_file(path, local))


def remove(url: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        call("remove", url, lambda fs, path: fs.rm_file(path))


def remove_tree(url: str) -> None:
    if is_local(url):
        shutil.rmtree(url, ignore_errors=True)
    else:
        each(remove, [entry.url for entry in walk(url)])


def stat(url: str) -> Entry:
    """A file's size and stamp. A missing file has neither, and fails when it is read."""
    try:
        if is_local(url):
            found = os.stat(url)
            return Entry(url, found.st_size, f"{found.st_size}:{found.st_mtime_ns}")
        return _entry(url, call("reach", url, lambda fs, path: fs.info(path)))
    except (OSError, ValueError):
        return Entry(url, 0, "")


def stat_all(urls: Iterable[str]) -> dict[str, Entry]:
    """`stat` for many files; a remote folder that holds several of them is listed instead."""
    found: dict[str, Entry] = {}
    remote: dict[str, list[str]] = {}
    for url in dict.fromkeys(urls):
        if is_local(url):
            found[url] = stat(url)
        else:
            remote.setdefault(url.rpartition("/")[0], []).append(url)
    for entries in each(_listing, [folder for folder in remote if len(remote[folder]) > 16]):
        found |= {entry.url: entry for entry in entries}
    rest = [url for group in remote.values() for url in group if url not in found]
    return found | dict(zip(rest, each(stat, rest), strict=True))


def _listing(folder: str) -> list[Entry]:
    try:
        found = call("list", folder, lambda fs, path: fs.ls(path, detail=True))
    except _PERMANENT:
        return []
    named = ((info["name"].rpartition("/")[2], info) for info in found if info.get("size"))
    return [_entry(f"{folder}/{name}", info) for name, info in named]


def names(folder: str) -> list[str]:
    """What a folder holds, sorted; nothing if it is missing."""
    try:
        if is_local(folder):
            return sorted(os.listdir(folder))
        found = call("list", folder, lambda fs, path: fs.ls(path, detail=False))
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(path.rstrip("/").rpartition("/")[2] for path in found)


def walk(folder: str) -> list[Entry]:
    """Every file below a folder, sorted, without opening any. Links are followed."""
    if is_local(folder):
        entries = list(_walk_local(folder, frozenset()))
    else:
        root = locate(folder)[1].rstrip("/")
        found = call("list", folder, lambda fs, path: fs.find(path, detail=True))
        entries = [
            _entry(f"{folder}/{name.removeprefix(root).lstrip('/')}", info)
            for name, info in found.items()
            if not name.endswith("/")
        ]
    return sorted(entries, key=lambda entry: entry.url)


def glob(pattern: str) -> list[str]:
    fs, _ = locate(pattern)
    found = sorted(call("list", pattern, lambda fs, path: fs.glob(path)))
    return found if is_local(pattern) else [fs.unstrip_protocol(path) for path in found]


def each(action: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Many small requests at once, since an object store takes tens of milliseconds for each."""
    with ThreadPoolExecutor(16) as pool:
        starts = range(0, len(items), 1024)
        return [result for i in starts for result in pool.map(action, items[i : i + 1024])]


@contextlib.contextmanager
def publishing(url: str, scratch: str | None = None) -> Iterator[str]:
    """Yield a local path to write. On success it becomes `url`, whole; otherwise nothing does.

    A local file is drafted in `scratch`, which must be on its file system, or else beside it.
    """
    folder = (scratch or os.path.dirname(url)) if is_local(url) else tempfile.gettempdir()
    draft = os.path.join(folder, f".{uuid.uuid4().hex}.partial")
    try:
        os.makedirs(folder, exist_ok=True)
        yield draft
        if is_local(url):
            _rename(draft, url)
        else:
            call("write", url, lambda fs, path: _upload(fs, draft, path, url))
    except OSError as error:
        raise StorageError(f"cannot write {url}: {describe(error)}") from error
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


def write(url: str, data: bytes, scratch: str | None = None) -> None:
    with publishing(url, scratch) as draft:
        Path(draft).write_bytes(data)


def _rename(draft: str, target: str) -> None:
    with open(draft, "rb") as file:
        os.fsync(file.fileno())  # or a power cut could leave a marker beside an empty file
    os.makedirs(os.path.dirname(target), exist_ok=True)
    try:
        os.replace(draft, target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with publishing(target) as nearer:
            shutil.copyfile(draft, nearer)


def _upload(fs: Any, draft: str, path: str, url: str) -> None:
    if url.partition("://")[0] in _ATOMIC_UPLOADS:
        fs.put_file(draft, path)
        return
    folder = path.rpartition("/")[0]
    fs.makedirs(folder, exist_ok=True)
    fs.put_file(draft, hidden := f"{folder}/{os.path.basename(draft)}")
    fs.mv(hidden, path)


def _entry(url: str, info: dict[str, Any]) -> Entry:
    keys = ("ETag", "etag", "mtime", "LastModified", "updated", "created")
    mark = next((str(info[key]).strip('"') for key in keys if info.get(key)), "")
    return Entry(url, info.get("size") or 0, f"{info.get('size')}:{mark}")


def _walk_local(folder: str, above: frozenset[str]) -> Iterator[Entry]:
    real = os.path.realpath(folder)
    if real in above:
        return
    try:
        children = list(os.scandir(folder))
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"cannot list {folder}: {describe(error)}") from error
    for child in children:
        if child.is_dir():
            yield from _walk_local(child.path, above | {real})
        else:
            yield stat(child.path)


@dataclass(frozen=True)
class Folder:
    """A folder of small files, as the trainer wants it."""

    url: str

    def exists(self, name: str) -> bool:
        return exists(f"{self.url}/{name}")

    def read(self, name: str) -> bytes:
        return read(f"{self.url}/{name}")

    def write(self, name: str, data: bytes) -> None:
        write(f"{self.url}/{name}", data)

    def __str__(self) -> str:
        return self.url
