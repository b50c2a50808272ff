"""Paths and URLs, and the file system that each belongs to."""

from __future__ import annotations

import functools
import os
import posixpath
import re
from typing import Any

import fsspec

from kpfcp_core.errors import InputError

EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcp", "gcs": "gcp"}
"""By protocol, the extra of this package that brings its client."""
_ALIASES = {"s3a": "s3", "gcs": "gs", "abfs": "az", "ssh": "sftp"}
_OUTER_LAYERS = re.compile(r"^(?:\w+(?:://[^\[]*?)?::)+")  # the `[` spares an IPv6 address
_UNTIDY = re.compile(r"/(?:[./]|$)|\\")


def is_local(url: str) -> bool:
    return "://" not in url


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def protocol_of(url: str) -> str:
    return "file" if is_local(url) else url.partition("://")[0]


def normalise(url: str | os.PathLike[str]) -> str:
    """An absolute local path, or a URL without a final slash."""
    text = os.fspath(url).removeprefix("file://")
    return os.path.abspath(os.path.expanduser(text)) if is_local(text) else text.rstrip("/")


def canonical(url: str) -> str:
    """Return one spelling of the place that holds a URL's bytes, to compare it with another.

    fsspec has several names for some protocols, and chains such as `zip://a.wav::s3://b/c.zip`.
    """
    if is_local(url):
        return url
    url = _OUTER_LAYERS.sub("", url)
    protocol, mark, rest = url.partition("://")
    if not mark or protocol in ("file", "local"):
        return normalise(rest or url)
    return f"{_ALIASES.get(protocol, protocol)}://{rest}"


def resolve(path: str, listed_in: str) -> str:
    """A path from a list, which is relative to that list, perhaps with Windows's backslashes."""
    folder = listed_in.rpartition("/")[0] or "/"
    if _is_tidy(folder) and not _UNTIDY.search(f"/{path}"):  # the usual case, ten times as fast
        return f"{folder}/{path}"
    path = path.removeprefix("file://")
    if not is_local(path):
        return path
    if "\\" in path and not os.path.exists(os.path.join(folder, path)):
        path = path.replace("\\", "/")
    protocol, mark, rest = folder.rpartition("://")
    joined = posixpath.normpath(posixpath.join(rest, path))
    return joined if path.startswith("/") else protocol + mark + joined


@functools.lru_cache
def _is_tidy(folder: str) -> bool:
    return not _UNTIDY.search(folder.rpartition("://")[2])


def locate(url: str) -> tuple[Any, str]:
    """The file system and the path within it."""
    if is_local(url):
        return fsspec.filesystem("file"), url
    try:
        fs, path = fsspec.core.url_to_fs(url)
    except ImportError as error:
        extra = EXTRAS.get(protocol_of(url))
        hint = f"run `pip install '.[{extra}]'` in kpfcp's checkout" if extra else error
        raise InputError(f"{url} needs a package that is not installed: {hint}") from error
    except ValueError as error:
        raise InputError(f"{url}: {error}") from error
    fs.invalidate_cache()  # s3fs would go on showing an old listing
    return fs, path
