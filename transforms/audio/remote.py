"""A segment of a remote recording, read by ranges where the format can seek."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import IO, Any

from transforms.audio.chunks import Form, read_at, size_of
from transforms.audio.structure import after_id3, find_parts
from transforms.storage import copies
from transforms.storage.ranges import RangeFile

_OGG_PAGE_BYTES = 1 << 16


class _Careful(RangeFile):
    """Keeps the error of a failed read, which libsndfile would take for the end of the file."""

    error: BaseException | None = None

    def readinto(self, buffer: Any) -> int:
        try:
            return 0 if self.error else super().readinto(buffer)
        except BaseException as error:
            self.error = error
            return 0


@contextlib.contextmanager
def by_ranges(url: str) -> Iterator[Any]:
    """A file for libsndfile. A fault of storage is raised on leaving, in place of any other."""
    file = _Careful(copies.ranges(url))
    try:
        yield file
    finally:
        if file.error:
            raise file.error


def is_known_plain(file: IO[bytes]) -> bool:
    """Whether a glance shows one whole file of samples, with nothing joined to it."""
    if read_at(file, 0, 7) == b"NIST_1A":
        return True
    return bool(Form.at(file, 0)) and not find_parts(file)


def begins_plain(file: IO[bytes]) -> bool:
    """Whether the length in its header can be trusted, though more might follow."""
    head = read_at(file, after_id3(file), 18)
    if not head.startswith(b"OggS"):
        return head.startswith(b"fLaC")
    tail = read_at(file, max(size_of(file) - _OGG_PAGE_BYTES, 0), _OGG_PAGE_BYTES)
    last = tail[tail.rfind(b"OggS") :]
    return last[14:18] == head[14:18] and bool(last[5] & 4)  # the same stream, and its end
