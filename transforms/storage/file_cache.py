"""A worker caches temporary local copies of remote files, and of audio that needed transcoding.

A download ends before decoding starts, so a network fault is never mistaken for a broken file.
"""

import contextlib
import functools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

from transforms.storage.files import download
from transforms.storage.listing import refuse_special
from transforms.storage.locations import is_local
from transforms.storage.ranges import RangeReader
from transforms.storage.temporary import make_temporary_file

MAX_CACHED_BYTES = 2 << 30
"""A worker caches at most this much, besides the copies of the input that it is reading."""
_MAX_CACHED_COPIES = 8
_thread_cache = threading.local()


@dataclass
class _CachedCopy:
    path: str
    cleanup: contextlib.ExitStack
    users: int = 0


@contextlib.contextmanager
def enable_cache() -> Iterator[None]:
    """Cache copies within this context, so that the segments of a recording share one."""
    if hasattr(_thread_cache, "copies"):
        yield
        return
    _thread_cache.copies, _thread_cache.ranges = (
        OrderedDict(),
        functools.lru_cache(maxsize=2)(RangeReader),
    )
    _thread_cache.open_files = {}
    try:
        yield
    finally:
        del _thread_cache.ranges
        for file in _thread_cache.__dict__.pop("open_files").values():
            file.close()
        for cached in _thread_cache.__dict__.pop("copies").values():
            cached.cleanup.close()


def open_local_copy(url: str) -> contextlib.AbstractContextManager[str]:
    """Return a context that gives a local path for the URL, downloading the file if need be."""
    if is_local(url):
        refuse_special(url)
        return contextlib.nullcontext(url)
    return open_cached_copy("download", url, lambda path: download(url, path))


def get_range_reader(url: str) -> RangeReader:
    """Return a reader for a remote file. Two are cached: an input's, and its reference's."""
    return getattr(_thread_cache, "ranges", RangeReader)(url)


def take_open_file(key: Hashable) -> Any:
    """Return the file that was kept under this key, or None. It is then the caller's to close."""
    return getattr(_thread_cache, "open_files", {}).pop(key, None)


def keep_open_file(key: Hashable, file: Any) -> None:
    """Keep a file open for `take_open_file`, or close it if nothing is being cached."""
    files = getattr(_thread_cache, "open_files", None)
    if files is None or files.setdefault(key, file) is not file:
        file.close()
    elif len(files) > _MAX_CACHED_COPIES:
        files.pop(next(iter(files))).close()


@contextlib.contextmanager
def open_cached_copy(kind: str, source: Hashable, fill: Callable[[str], object]) -> Iterator[str]:
    """Yield the path of a temporary copy of `source`. On a cache miss, `fill(path)` writes it."""
    cache: OrderedDict[Hashable, _CachedCopy] | None = getattr(_thread_cache, "copies", None)
    with contextlib.ExitStack() as cleanup:
        if cache is None:
            fill(path := cleanup.enter_context(make_temporary_file()))
            yield path
            return
        # An evicted copy's path is reused, so a copy of a copy takes its key from the original.
        key = (kind, next((key for key, cached in cache.items() if cached.path == source), source))
        if key not in cache:
            _evict(cache)
            fill(path := cleanup.enter_context(make_temporary_file()))
            cache[key] = _CachedCopy(path, cleanup.pop_all())
    cache.move_to_end(key)
    cached = cache[key]
    cached.users += 1
    try:
        yield cached.path
    finally:
        cached.users -= 1


def _evict(cache: OrderedDict[Hashable, _CachedCopy]) -> None:
    """Evict the least recently used idle copies, until the cache is within its limits."""
    idle = {key: os.path.getsize(cached.path) for key, cached in cache.items() if not cached.users}
    while len(idle) > _MAX_CACHED_COPIES or sum(idle.values()) > MAX_CACHED_BYTES:
        del idle[oldest := next(iter(idle))]
        cache.pop(oldest).cleanup.close()
