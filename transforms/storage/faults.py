"""This module tells a storage failure from a problem with one file, whichever client raised it."""

import errno
from collections.abc import Iterator

from kpfcp_core.errors import InputError

_FILE_ERRNOS = {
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
_HTTP_NOT_FOUND = (404, 410)
_S3_ACCESS_DENIED = ("AccessDenied", "403", "InvalidObjectState")


class StorageError(Exception):
    """Storage failed. No input is to blame, so the job stops."""


class AccessRefusedError(StorageError):
    """A store denied access to one object. The cause may be the object, or the credentials."""


class MissingClientError(InputError, StorageError):
    """The package for a URL's protocol is not installed. No input is to blame, so the job stops."""


def error_text(error: BaseException) -> str:
    """Return an error's cause as text, without the path that the caller already names."""
    if status := _find_http_status(error):
        return f"HTTP {status[0]} {status[1]}".rstrip()
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    if isinstance(error, FileNotFoundError):
        cause = _find_network_error(error)
        return error_text(cause) if cause else "No such file or directory"
    return " ".join(str(error).split()) or type(error).__name__


def iter_causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield the error, then each error that it was raised from."""
    while error is not None:
        yield error
        error = error.__cause__


def is_local_fault(error: BaseException) -> bool:
    """Tell whether the machine failed, as with a bad disk, a stale mount, or no handles left."""
    return isinstance(error, OSError) and bool(error.errno) and error.errno not in _FILE_ERRNOS


def is_not_found(error: BaseException) -> bool:
    """Tell whether a store answered that there is no such object."""
    if status := _find_http_status(error):
        return status[0] in _HTTP_NOT_FOUND
    return isinstance(error, FileNotFoundError) and not _find_network_error(error)


def is_access_denied(error: BaseException) -> bool:
    """Tell whether a store answered 403. s3fs raises PermissionError for an expired token too."""
    if status := _find_http_status(error):
        return status[0] == 403
    if isinstance(response := getattr(error.__cause__, "response", None), dict):
        return response.get("Error", {}).get("Code") in _S3_ACCESS_DENIED
    return isinstance(error, PermissionError) or str(error).startswith("Forbidden")  # as gcsfs


def _find_http_status(error: BaseException) -> tuple[int, str] | None:
    """Return the HTTP status and reason phrase, if aiohttp raised the error."""
    for cause in iter_causes(error):
        if isinstance(status := getattr(cause, "status", None), int):
            return status, getattr(cause, "message", "")
    return None


def _find_network_error(error: FileNotFoundError) -> BaseException | None:
    """Return the time-out or lost connection that fsspec's HTTP client reported as not found."""
    cause = error.__cause__
    from_network = type(cause).__module__.startswith("aiohttp") or isinstance(cause, OSError)
    return cause if from_network and not isinstance(cause, FileNotFoundError) else None
