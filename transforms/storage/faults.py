"""Telling a fault of storage from a fact about one file, whatever class a client gives it."""

from __future__ import annotations

import errno
from collections.abc import Iterator

from kpfcp_core.errors import InputError

_ABOUT_THE_FILE = {
    errno.ENOENT,
    errno.EACCES,
    errno.EPERM,
    errno.EEXIST,
    errno.EISDIR,
    errno.ENOTDIR,
    errno.ELOOP,
    errno.ENAMETOOLONG,
    errno.EILSEQ,
    errno.EINVAL,
    errno.ENXIO,
    errno.ESPIPE,
}
_GONE = (404, 410)
_S3_REFUSALS = ("AccessDenied", "403", "InvalidObjectState")


class StorageError(Exception):
    """Storage failed. That says nothing about any one input, so it stops the job."""


class AccessRefusedError(StorageError):
    """A store will not give out one object. The cause may be the object, or the credentials."""


class MissingClientError(InputError, StorageError):
    """The package for a URL's protocol is not installed. No input is to blame, so the job stops."""


def error_text(error: BaseException) -> str:
    """An error's cause, without the path that the caller already names."""
    if answer := _http_answer(error):
        return f"HTTP {answer[0]} {answer[1]}".rstrip()
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    if isinstance(error, FileNotFoundError):
        return error_text(cause) if (cause := _disguised(error)) else "No such file or directory"
    return " ".join(str(error).split()) or type(error).__name__


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error, then each that it was raised from."""
    while error is not None:
        yield error
        error = error.__cause__


def is_local_fault(error: BaseException) -> bool:
    """Whether the machine failed, as on a bad disk, a stale mount, or with no handles left."""
    return isinstance(error, OSError) and bool(error.errno) and error.errno not in _ABOUT_THE_FILE


def is_missing(error: BaseException) -> bool:
    """Whether a store answered that there is no such object."""
    if answer := _http_answer(error):
        return answer[0] in _GONE
    return isinstance(error, FileNotFoundError) and not _disguised(error)


def is_refusal(error: BaseException) -> bool:
    """Whether a store answered 403. s3fs raises PermissionError for an expired token too."""
    if answer := _http_answer(error):
        return answer[0] == 403
    if isinstance(response := getattr(error.__cause__, "response", None), dict):
        return response.get("Error", {}).get("Code") in _S3_REFUSALS
    return isinstance(error, PermissionError) or str(error).startswith("Forbidden")  # as gcsfs


def _http_answer(error: BaseException) -> tuple[int, str] | None:
    """The status and its phrase, where aiohttp raised them."""
    for cause in causes(error):
        if isinstance(status := getattr(cause, "status", None), int):
            return status, getattr(cause, "message", "")
    return None


def _disguised(error: FileNotFoundError) -> BaseException | None:
    """fsspec's HTTP layer raises FileNotFoundError from a time-out or a dropped line too."""
    cause = error.__cause__
    on_the_line = type(cause).__module__.startswith("aiohttp") or isinstance(cause, OSError)
    return cause if on_the_line and not isinstance(cause, FileNotFoundError) else None
