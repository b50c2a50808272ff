"""Paths and URLs, and the file system that each belongs to."""

from __future__ import annotations

import contextlib
import functools
import os
import posixpath
import re
from collections.abc import Iterable
from typing import Any

import fsspec

from kpfcp_core.errors import InputError
from transforms.storage.faults import MissingClientError

EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcp", "gcs": "gcp"}
"""By protocol, the extra of this package that brings its client."""
STALL_TIMEOUT_S = 60.0
"""How long an HTTP server may stay silent. A download that makes progress has no time limit."""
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
        fs, path = fsspec.core.url_to_fs(url, **_http_options(url))
    except ImportError as error:
        require_clients([url])
        raise _missing_client(url, protocol_of(url), error) from error
    except ValueError as error:
        raise InputError(f"{url}: {error}") from error
    fs.invalidate_cache()  # s3fs would go on showing an old listing
    return fs, path


def require_clients(urls: Iterable[str]) -> None:
    """Raise MissingClientError unless each URL's protocol has its package. Nothing is contacted.

    A protocol that fsspec does not know passes: that is a bad input, not a bad installation.
    """
    for url in urls:
        for protocol in _protocols(url):
            try:
                with contextlib.suppress(ValueError):
                    fsspec.get_filesystem_class(protocol)
            except ImportError as error:
                raise _missing_client(url, protocol, error) from error


def _protocols(url: str) -> list[str]:
    """List the protocols of a URL, of which a chained one has several."""
    return [] if is_local(url) else re.findall(r"(?:^|(?<=::))([\w+.-]+)(?=://|::)", url)


def _missing_client(url: str, protocol: str, error: ImportError) -> MissingClientError:
    extra = EXTRAS.get(protocol)
    hint = f"run `pip install '.[{extra}]'` in kpfcp's checkout" if extra else error
    return MissingClientError(f"{url} needs a package that is not installed: {hint}")


def _http_options(url: str) -> dict[str, Any]:
    """Return fsspec's options, by protocol, for the clients that are built on aiohttp.

    Left alone, they ignore the proxy variables. The web client also cuts off every request after
    five minutes, and gcsfs waits for ever. s3fs needs no help. The user's fsspec settings win.
    """
    options: dict[str, Any] = {}
    for protocol in {"http", "https", "gs", "gcs"}.intersection(_protocols(url)):
        from aiohttp import ClientTimeout

        # `connect` also covers a proxy's answer, which `sock_connect` does not.
        timeout = ClientTimeout(total=None, connect=STALL_TIMEOUT_S, sock_read=STALL_TIMEOUT_S)
        own = fsspec.config.apply_config(fsspec.get_filesystem_class(protocol), {})
        if protocol.startswith("http"):
            session = {"trust_env": True, "timeout": timeout} | own.get("client_kwargs", {})
            options[protocol] = {"client_kwargs": session}
        else:
            options[protocol] = {
                "session_kwargs": {"trust_env": True} | own.get("session_kwargs", {}),
                "requests_timeout": own.get("requests_timeout", timeout),
            }
    return options
