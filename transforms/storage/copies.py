"""Temporary local copies: of remote files, and of audio that had to be decoded first.

A download is whole before decoding starts, so a network fault is never taken for a broken file.
"""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

from transforms.storage.files import download
from transforms.storage.locations import is_local
from transforms.storage.ranges import Ranges
from transforms.storage.temporary import temporary_path

KEPT_BYTES = 2 << 30
"""The most that a worker keeps, beside the copies of the input that it is reading."""
_KEPT_COPIES = 8
_kept = threading.local()


@dataclass
class _Copy:
    path: str
    life: contextlib.ExitStack
    users: int = 0


@contextlib.contextmanager
def keeping() -> Iterator[None]:
    """Within this, copies stay for a recording's next segment, up to `KEPT_BYTES`."""
    if hasattr(_kept, "copies"):
        yield
        return
    _kept.copies, _kept.ranges = OrderedDict(), functools.lru_cache(maxsize=2)(Ranges)
    try:
        yield
    finally:
        del _kept.ranges
        for kept in _kept.__dict__.pop("copies").values():
            kept.life.close()


def local(url: str) -> contextlib.AbstractContextManager[str]:
    if is_local(url):
        return contextlib.nullcontext(url)
    return copy("download", url, lambda path: download(url, path))


def ranges(url: str) -> Ranges:
    """What was fetched of the last two recordings stays: an input's, and its reference's."""
    found: Ranges = getattr(_kept, "ranges", Ranges)(url)
    return found


@contextlib.contextmanager
def copy(kind: str, source: Hashable, fill: Callable[[str], None]) -> Iterator[str]:
    """The path of a temporary file made from `source`, which `fill` writes unless it was kept."""
    copies: OrderedDict[Hashable, _Copy] | None = getattr(_kept, "copies", None)
    with contextlib.ExitStack() as life:
        if copies is None:
            fill(path := life.enter_context(temporary_path()))
            yield path
            return
        # A dropped copy's path passes to another, so a copy of a copy goes by its origin.
        key = (kind, next((key for key, kept in copies.items() if kept.path == source), source))
        if key not in copies:
            _make_room(copies)
            fill(path := life.enter_context(temporary_path()))
            copies[key] = _Copy(path, life.pop_all())
    copies.move_to_end(key)
    kept = copies[key]
    kept.users += 1
    try:
        yield kept.path
    finally:
        kept.users -= 1


def _make_room(copies: OrderedDict[Hashable, _Copy]) -> None:
    """Drop the copies that are not in use, oldest first."""
    idle = {key: os.path.getsize(kept.path) for key, kept in copies.items() if not kept.users}
    while len(idle) > _KEPT_COPIES or sum(idle.values()) > KEPT_BYTES:
        del idle[oldest := next(iter(idle))]
        copies.pop(oldest).life.close()
