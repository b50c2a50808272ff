"""This module parses paths and URLs, and finds their file systems, with time-outs and proxies."""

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

EXTRA_BY_PROTOCOL = {"s3": "s3", "s3a": "s3", "gs": "gcp", "gcs": "gcp"}
"""This maps a protocol to the extra of this package that installs its client."""
STALL_TIMEOUT_S = 60.0
"""A request times out after this long a silence. A download that progresses has no limit."""
_ALIASES = {"s3a": "s3", "gcs": "gs", "abfs": "az", "ssh": "sftp"}
_CHAIN_PREFIX = re.compile(r"^(?:\w+(?:://[^\[]*?)?::)+")  # `[` excludes an IPv6 address
_NOT_NORMAL = re.compile(r"/(?:[./]|$)|\\")


def is_local(url: str) -> bool:
    return "://" not in url


def is_web(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def get_protocol(url: str) -> str:
    return "file" if is_local(url) else url.partition("://")[0]


def normalise(url: str | os.PathLike[str]) -> str:
    """Return an absolute local path, or a URL without a final slash."""
    text = os.fspath(url).removeprefix("file://")
    return os.path.abspath(os.path.expanduser(text)) if is_local(text) else text.rstrip("/")


def canonicalise(url: str) -> str:
    """Return one spelling of the place that holds a URL's bytes, to compare it with another.

    fsspec has several names for some protocols, and chains such as `zip://a.wav::s3://b/c.zip`.
    """
    if is_local(url):
        return url
    url = _CHAIN_PREFIX.sub("", url)
    protocol, separator, rest = url.partition("://")
    if not separator or protocol in ("file", "local"):
        return normalise(rest or url)
    return f"{_ALIASES.get(protocol, protocol)}://{rest}"


def resolve(path: str, manifest_url: str) -> str:
    """Resolve a path relative to the manifest that lists it. Windows's backslashes are accepted."""
    folder = manifest_url.rpartition("/")[0] or "/"
    if _is_normal(folder) and not _NOT_NORMAL.search(f"/{path}"):  # this is ten times as fast
        return f"{folder}/{path}"
    path = path.removeprefix("file://")
    if not is_local(path):
        return path
    if "\\" in path and not os.path.exists(os.path.join(folder, path)):
        path = path.replace("\\", "/")
    protocol, separator, rest = folder.rpartition("://")
    joined = posixpath.normpath(posixpath.join(rest, path))
    return joined if path.startswith("/") else protocol + separator + joined


@functools.lru_cache
def _is_normal(folder: str) -> bool:
    return not _NOT_NORMAL.search(folder.rpartition("://")[2])


def get_filesystem(url: str) -> tuple[Any, str]:
    """Return a URL's fsspec file system, and its path within that."""
    if is_local(url):
        return fsspec.filesystem("file"), url
    try:
        fs, path = fsspec.core.url_to_fs(url, **_build_http_options(url))
    except ImportError as error:
        require_clients([url])
        raise _make_missing_client_error(url, get_protocol(url), error) from error
    except ValueError as error:
        raise InputError(f"{url}: {error}") from error
    fs.invalidate_cache()  # s3fs would go on showing an old listing
    return fs, path


def require_clients(urls: Iterable[str]) -> None:
    """Raise MissingClientError unless each URL's protocol has its package. Nothing is contacted.

    A protocol that fsspec does not know passes: that is a bad input, not a bad installation.
    """
    for url in urls:
        for protocol in _list_protocols(url):
            try:
                with contextlib.suppress(ValueError):
                    fsspec.get_filesystem_class(protocol)
            except ImportError as error:
                raise _make_missing_client_error(url, protocol, error) from error


def _list_protocols(url: str) -> list[str]:
    """List the protocols of a URL, of which a chained one has several."""
    return [] if is_local(url) else re.findall(r"(?:^|(?<=::))([\w+.-]+)(?=://|::)", url)


def _make_missing_client_error(url: str, protocol: str, error: ImportError) -> MissingClientError:
    extra = EXTRA_BY_PROTOCOL.get(protocol)
    hint = f"run `pip install '.[{extra}]'` in kpfcp's checkout" if extra else error
    return MissingClientError(f"{url} needs a package that is not installed: {hint}")


def _build_http_options(url: str) -> dict[str, Any]:
    """Return fsspec's options, by protocol, for the clients that are built on aiohttp.

    Left alone, they ignore the proxy variables. The web client also cuts off every request after
    five minutes, and gcsfs waits for ever. s3fs needs no help. The user's fsspec settings win.
    """
    options: dict[str, Any] = {}
    for protocol in {"http", "https", "gs", "gcs"}.intersection(_list_protocols(url)):
        from aiohttp import ClientTimeout

        # `connect` also covers a proxy's answer, which `sock_connect` does not.
        timeout = ClientTimeout(total=None, connect=STALL_TIMEOUT_S, sock_read=STALL_TIMEOUT_S)
        user_options = fsspec.config.apply_config(fsspec.get_filesystem_class(protocol), {})
        if protocol.startswith("http"):
            defaults = {"trust_env": True, "timeout": timeout}
            options[protocol] = {"client_kwargs": defaults | user_options.get("client_kwargs", {})}
        else:
            options[protocol] = {
                "session_kwargs": {"trust_env": True} | user_options.get("session_kwargs", {}),
                "requests_timeout": user_options.get("requests_timeout", timeout),
            }
    return options
