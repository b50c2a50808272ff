"""This module reads remote files by byte range, fetching only the parts that are needed.

fsspec's own files read up to 50 MB ahead, and drop their cache at every seek.
"""

import io
import os
from collections import OrderedDict
from typing import IO, Any

from transforms.storage.faults import StorageError
from transforms.storage.files import read
from transforms.storage.listing import fetch_info, refuse_special
from transforms.storage.locations import is_local
from transforms.storage.retry import call_with_retry

_BLOCK_BYTES = 32 << 10
_MAX_PREFETCH_BLOCKS = (8 << 20) // _BLOCK_BYTES
_MAX_CACHED_BLOCKS = (32 << 20) // _BLOCK_BYTES


class RangeReader:
    """A reader fetches blocks of one file, and caches the 32 MB that were used last."""

    def __init__(self, url: str) -> None:
        if (metadata := fetch_info(url)) is None:
            raise FileNotFoundError(url)
        self.url = url
        self._whole_file = read(url) if metadata.get("size") is None else None
        self.size: int = metadata["size"] if self._whole_file is None else len(self._whole_file)
        self._blocks: OrderedDict[int, bytes] = OrderedDict()
        self._sequence = range(0)
        """These are the blocks of the latest unbroken sequence of fetches."""

    def read(self, start: int, end: int) -> bytes:
        end = min(end, self.size)
        if start >= end:
            return b""
        wanted = range(start // _BLOCK_BYTES, (end - 1) // _BLOCK_BYTES + 1)
        for index in wanted:
            if self._whole_file is None and index not in self._blocks:
                self._fetch(index, wanted.stop)
            if self._whole_file is not None:
                return self._whole_file[start:end]
            self._blocks.move_to_end(index)
        data = b"".join(self._blocks[index] for index in wanted)
        while len(self._blocks) > _MAX_CACHED_BLOCKS:
            self._blocks.popitem(last=False)
        return data[start % _BLOCK_BYTES :][: end - start]

    def _fetch(self, first: int, needed_stop: int) -> None:
        """Fetch blocks. A sequential read prefetches half as much as it has read so far.

        That makes few requests, and wastes little.
        """
        sequence_start = self._sequence.start if first == self._sequence.stop else first
        stop = max(needed_stop, first + min((first - sequence_start) // 2, _MAX_PREFETCH_BLOCKS))
        stop = next((index for index in range(first, stop) if index in self._blocks), stop)
        start, end = first * _BLOCK_BYTES, min(stop * _BLOCK_BYTES, self.size)
        data = call_with_retry(
            "read", self.url, lambda fs, path: fs.cat_file(path, start=start, end=end)
        )
        if len(data) == self.size:  # it is small, or its web server ignores ranges
            self._whole_file = data
        elif len(data) != end - start:
            raise StorageError(f"cannot read {self.url}: it changed while it was being read")
        else:
            for offset in range(0, len(data), _BLOCK_BYTES):
                self._blocks[first + offset // _BLOCK_BYTES] = data[offset : offset + _BLOCK_BYTES]
        self._sequence = range(sequence_start, stop)


class RangeFile(io.RawIOBase):
    """This wraps a `RangeReader` as a seekable file, for libraries that need one."""

    def __init__(self, reader: RangeReader) -> None:
        self._reader, self._position = reader, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._reader.size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._reader.read(self._position, self._position + len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def open_file(url: str) -> IO[bytes]:
    """Open a file to read and seek in. A read raises StorageError once its retries have failed."""
    if is_local(url):
        refuse_special(url)
        return call_with_retry("read", url, lambda _, path: open(path, "rb"))
    return RangeFile(RangeReader(url))  # type: ignore[return-value]
