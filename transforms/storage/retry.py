"""Every storage request goes through this module, which retries it and classifies its error."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from kpfcp_core.errors import InputError
from transforms.storage import faults
from transforms.storage.faults import AccessRefusedError, StorageError
from transforms.storage.locations import get_filesystem, is_local

T = TypeVar("T")
R = TypeVar("R")

_WAITS_S = (0.25, 1.0, 4.0)
_LOCAL_FILE_ERRORS = (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError)


def call_with_retry(verb: str, url: str, action: Callable[[Any, str], R]) -> R:
    """Run `action(fs, path)`, and retry a transient remote error with backoff.

    Raises:
        OSError: there is no such file, or a local one may not be read.
        StorageError: for anything else.
    """
    delays_s = list(() if is_local(url) else _WAITS_S)
    while True:
        try:
            return action(*get_filesystem(url))
        except (InputError, StorageError, IsADirectoryError, NotADirectoryError):
            raise
        except Exception as error:
            message = f"cannot {verb} {url}: {faults.error_text(error)}"
            if is_local(url) and isinstance(error, _LOCAL_FILE_ERRORS):
                raise
            if faults.is_not_found(error):
                raise FileNotFoundError(url) from None
            if faults.is_access_denied(error):
                raise AccessRefusedError(message) from error
            if not delays_s:
                raise StorageError(message) from error
            time.sleep(delays_s.pop(0))


def map_in_threads(action: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Run many small requests at once, since an object store takes tens of milliseconds each."""
    if len(items) < 2:
        return [action(item) for item in items]
    with ThreadPoolExecutor(16) as pool:
        starts = range(0, len(items), 1024)
        return [result for i in starts for result in pool.map(action, items[i : i + 1024])]
