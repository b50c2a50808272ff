"""A remote file, of which only the parts that are read are fetched.

fsspec's own files read up to 50 MB ahead, and forget what they held at every seek.
"""

from __future__ import annotations

import io
import os
from collections import OrderedDict
from typing import IO, Any

from transforms.storage.faults import StorageError
from transforms.storage.files import read
from transforms.storage.listing import info
from transforms.storage.locations import is_local
from transforms.storage.retry import call_with_retry

_BLOCK = 32 << 10
_MOST_AHEAD = (8 << 20) // _BLOCK
_MOST_HELD = (32 << 20) // _BLOCK


class Ranges:
    """Fetches blocks of one file, and holds the 32 MB that were used last."""

    def __init__(self, url: str) -> None:
        if (known := info(url)) is None:
            raise FileNotFoundError(url)
        self.url = url
        self._whole = read(url) if known.get("size") is None else None
        self.size: int = known["size"] if self._whole is None else len(self._whole)
        self._blocks: OrderedDict[int, bytes] = OrderedDict()
        self._run = range(0)
        """The blocks last fetched one after another."""

    def read(self, start: int, end: int) -> bytes:
        end = min(end, self.size)
        if start >= end:
            return b""
        wanted = range(start // _BLOCK, (end - 1) // _BLOCK + 1)
        for index in wanted:
            if self._whole is None and index not in self._blocks:
                self._fetch(index, wanted.stop)
            if self._whole is not None:
                return self._whole[start:end]
            self._blocks.move_to_end(index)
        data = b"".join(self._blocks[index] for index in wanted)
        while len(self._blocks) > _MOST_HELD:
            self._blocks.popitem(last=False)
        return data[start % _BLOCK :][: end - start]

    def _fetch(self, first: int, needed: int) -> None:
        """Reading on looks ahead by half of the way so far: few requests, and little waste."""
        since = self._run.start if first == self._run.stop else first
        last = max(needed, first + min((first - since) // 2, _MOST_AHEAD))
        last = next((index for index in range(first, last) if index in self._blocks), last)
        start, end = first * _BLOCK, min(last * _BLOCK, self.size)
        data = call_with_retry(
            "read", self.url, lambda fs, path: fs.cat_file(path, start=start, end=end)
        )
        if len(data) == self.size:  # it is small, or its web server knows no ranges
            self._whole = data
        elif len(data) != end - start:
            raise StorageError(f"cannot read {self.url}: it changed while it was being read")
        else:
            for offset in range(0, len(data), _BLOCK):
                self._blocks[first + offset // _BLOCK] = data[offset : offset + _BLOCK]
        self._run = range(since, last)


class RangeFile(io.RawIOBase):
    """A position in `Ranges`, for libraries that want a file."""

    def __init__(self, ranges: Ranges) -> None:
        self._ranges, self._at = ranges, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._at = max(offset + (0, self._at, self._ranges.size)[whence], 0)
        return self._at

    def readinto(self, buffer: Any) -> int:
        data = self._ranges.read(self._at, self._at + len(buffer))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


def open_file(url: str) -> IO[bytes]:
    """A file to read and seek in. Its reads raise StorageError once retries have failed."""
    if is_local(url):
        return call_with_retry("read", url, lambda _, path: open(path, "rb"))
    return RangeFile(Ranges(url))  # type: ignore[return-value]
