"""The chunks of WAV, RF64 and AIFF files, and reading byte ranges of any file."""

from __future__ import annotations

import os
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Literal

_SIZE_IN_DS64 = 0xFFFFFFFF
"""RF64 puts this value in its 32-bit size fields. The true sizes are in the `ds64` chunk."""

_CHUNK_NAME = re.compile(rb"[A-Za-z_][A-Za-z0-9_ ]{3}")
_MAX_CHUNKS = 10_000
_SAMPLES_CHUNKS = {
    **dict.fromkeys([b"RIFFWAVE", b"RF64WAVE", b"BW64WAVE"], b"data"),
    **dict.fromkeys([b"FORMAIFF", b"FORMAIFC"], b"SSND"),
}


@dataclass(frozen=True)
class RiffChunk:
    """A named range of a file. `start` and `size` are those of its content, without its header."""

    name: bytes
    start: int
    size: int

    @property
    def end(self) -> int:
        return self.start + self.size


@dataclass(frozen=True)
class Form:
    """A RIFF or IFF form: a whole WAV or AIFF file, or one of several that were concatenated."""

    file: IO[bytes]
    start: int
    samples_chunk: bytes
    """The samples are in the chunk of this name."""

    @classmethod
    def detect(cls, file: IO[bytes], start: int = 0) -> Form | None:
        """Return the form that begins at `start`, if one does."""
        head = read_at(file, start, 12)
        samples_chunk = _SAMPLES_CHUNKS.get(head[:4] + head[8:])
        return cls(file, start, samples_chunk) if samples_chunk else None

    @property
    def byteorder(self) -> Literal["little", "big"]:
        return "little" if self.samples_chunk == b"data" else "big"

    def list_chunks(self, position: int | None = None) -> Iterator[RiffChunk]:
        """Yield chunks until something else follows. The last may run past the end of the file."""
        position, data_size = self.start + 12 if position is None else position, None
        for _ in range(_MAX_CHUNKS):
            head = read_at(self.file, position, 9)
            if position > self.start + 12 and head[:1] == b"\0":  # pads an odd size, if written
                position, head = position + 1, head[1:]
            if len(head) < 8 or not _CHUNK_NAME.fullmatch(head[:4]):
                return
            chunk = RiffChunk(head[:4], position + 8, int.from_bytes(head[4:8], self.byteorder))
            if chunk.name == b"ds64":
                data_size = int.from_bytes(read_at(self.file, chunk.start + 8, 8), "little")
            elif chunk.name == b"data" and data_size is not None:
                chunk = RiffChunk(chunk.name, chunk.start, data_size)
            yield chunk
            position = chunk.end

    def find(self, name: bytes) -> RiffChunk | None:
        return next((chunk for chunk in self.list_chunks() if chunk.name == name), None)

    def read(self, chunk: RiffChunk) -> bytes:
        return read_at(self.file, chunk.start, chunk.size)

    def pack(self, name: bytes, content: bytes) -> bytes:
        return name + len(content).to_bytes(4, self.byteorder) + content + bytes(len(content) % 2)

    def build_header(self, before: bytes, size: int, after: int = 0) -> bytes:
        """Return all that precedes `size` bytes of samples in a file like this one.

        The packed chunks `before` come ahead of the samples, and `after` bytes follow them.
        """
        magic, total = read_at(self.file, self.start, 12), 12 + len(before) + size + after
        if self.byteorder == "little" and (magic[:4] != b"RIFF" or total > _SIZE_IN_DS64):
            fmt = self.find(b"fmt ")
            frame_bytes = (
                int.from_bytes(read_at(self.file, fmt.start + 12, 2), "little") if fmt else 1
            )
            sizes = struct.pack("<QQQI", total + 36, size, size // max(frame_bytes, 1), 0)
            magic = b"RF64" + magic[4:]
            before, total, size = self.pack(b"ds64", sizes) + before, _SIZE_IN_DS64, _SIZE_IN_DS64
        form_size, chunk_size = (
            min(x, _SIZE_IN_DS64).to_bytes(4, self.byteorder) for x in (total, size)
        )
        return magic[:4] + form_size + magic[8:] + before + self.samples_chunk + chunk_size


def read_at(file: IO[bytes], position: int, count: int) -> bytes:
    """Read up to `count` bytes. A false size in a header cannot exhaust memory this way."""
    left = get_size(file) - position
    if left <= 0:
        return b""
    file.seek(position)
    return file.read(min(count, left))


def get_size(file: IO[bytes]) -> int:
    return file.seek(0, os.SEEK_END)


def copy_range(file: IO[bytes], start: int, end: int, target: IO[bytes]) -> None:
    for position in range(start, end, 1 << 20):
        target.write(read_at(file, position, min(1 << 20, end - position)))


def stat_version(path: str) -> object:
    """Return a cache key that changes whenever the file does."""
    stat = os.stat(path)
    return stat.st_ino, stat.st_size, stat.st_ctime_ns
