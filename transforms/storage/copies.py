"""Temporary local copies: of remote files, and of audio that had to be decoded first.

A download is whole before decoding starts, so a network fault is never taken for a broken file.
"""

from __future__ import annotations

import contextlib
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import IO, Any

from transforms import storage

_kept = threading.local()


@contextlib.contextmanager
def keeping() -> Iterator[None]:
    """Within this, the last copy of each kind stays, for a recording's next segment."""
    _kept.copies = {}
    try:
        yield
    finally:
        for _, file in _kept.__dict__.pop("copies", {}).values():
            file.close()


def local(url: str) -> contextlib.AbstractContextManager[str]:
    if storage.is_local(url):
        return contextlib.nullcontext(url)
    return copy("download", url, lambda path: storage.download(url, path))


@contextlib.contextmanager
def copy(kind: str, key: str | bytes, fill: Callable[[str], None]) -> Iterator[str]:
    """The path of a temporary file, which `fill` writes unless it was kept."""
    copies: dict[str, tuple[Any, IO[bytes]]] | None = getattr(_kept, "copies", None)
    if copies and kind in copies and copies[kind][0] == key:
        yield copies[kind][1].name
        return
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(tempfile.NamedTemporaryFile(prefix="kpfcp-"))
        fill(file.name)
        if copies is not None:
            if kind in copies:
                copies[kind][1].close()
            copies[kind] = (key, file)
            stack.pop_all()
        yield file.name
