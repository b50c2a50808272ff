"""Reads a segment of a remote recording by range requests, where the format can seek."""

import contextlib
from collections.abc import Iterator
from typing import IO, Any

from transforms.audio.chunks import Form, get_size, read_at
from transforms.audio.structure import find_parts, is_flac_excerpt, skip_id3v2
from transforms.storage import file_cache
from transforms.storage.ranges import RangeFile

_OGG_PAGE_BYTES = 1 << 16


class _ErrorKeepingFile(RangeFile):
    """A file that keeps the error of a failed read, which libsndfile would take for its end."""

    error: BaseException | None = None

    def readinto(self, buffer: Any) -> int:
        try:
            return 0 if self.error else super().readinto(buffer)
        except BaseException as error:
            self.error = error
            return 0


@contextlib.contextmanager
def open_by_ranges(url: str) -> Iterator[Any]:
    """Open a URL for libsndfile. A storage error is raised on exit, in place of any other."""
    file = _ErrorKeepingFile(file_cache.get_range_reader(url))
    try:
        yield file
    finally:
        if file.error:
            raise file.error


def is_single_file(file: IO[bytes]) -> bool:
    """Return whether the headers show one complete WAV, AIFF or SPHERE file, and no more."""
    if read_at(file, 0, 7) == b"NIST_1A":
        return True
    return bool(Form.detect(file, 0)) and not find_parts(file)


def has_reliable_length(file: IO[bytes]) -> bool:
    """Return whether a FLAC or Ogg file's stated length is reliable, though more may follow."""
    head = read_at(file, skip_id3v2(file), 18)
    if not head.startswith(b"OggS"):
        return head.startswith(b"fLaC") and not is_flac_excerpt(file)
    tail = read_at(file, max(get_size(file) - _OGG_PAGE_BYTES, 0), _OGG_PAGE_BYTES)
    last = tail[tail.rfind(b"OggS") :]
    return last[14:18] == head[14:18] and bool(last[5] & 4)  # the same stream, and its end
