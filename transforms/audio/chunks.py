"""The chunks of WAV, RF64 and AIFF files."""

from __future__ import annotations

import os
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Literal

UNSTATED = 0xFFFFFFFF
"""In RF64's size fields: the true sizes are in the `ds64` chunk."""

_NAME = re.compile(rb"[A-Za-z_][A-Za-z0-9_ ]{3}")
_MOST_CHUNKS = 10_000
_FORMS = {
    **dict.fromkeys([b"RIFFWAVE", b"RF64WAVE", b"BW64WAVE"], b"data"),
    **dict.fromkeys([b"FORMAIFF", b"FORMAIFC"], b"SSND"),
}


@dataclass(frozen=True)
class Chunk:
    name: bytes
    start: int
    """Of its content."""
    size: int

    @property
    def end(self) -> int:
        return self.start + self.size


@dataclass(frozen=True)
class Form:
    """A chunked file, or one of several that were joined."""

    file: IO[bytes]
    start: int
    samples: bytes
    """The name of the chunk that holds them."""

    @classmethod
    def at(cls, file: IO[bytes], start: int = 0) -> Form | None:
        head = read_at(file, start, 12)
        samples = _FORMS.get(head[:4] + head[8:])
        return cls(file, start, samples) if samples else None

    @property
    def order(self) -> Literal["little", "big"]:
        return "little" if self.samples == b"data" else "big"

    def chunks(self, position: int | None = None) -> Iterator[Chunk]:
        """Up to the first thing that is no chunk. The last may claim more than the file has."""
        position, long_size = self.start + 12 if position is None else position, None
        for _ in range(_MOST_CHUNKS):
            head = read_at(self.file, position, 9)
            if position > self.start + 12 and head[:1] == b"\0":  # pads an odd size, if written
                position, head = position + 1, head[1:]
            if len(head) < 8 or not _NAME.fullmatch(head[:4]):
                return
            chunk = Chunk(head[:4], position + 8, int.from_bytes(head[4:8], self.order))
            if chunk.name == b"ds64":
                long_size = int.from_bytes(read_at(self.file, chunk.start + 8, 8), "little")
            elif chunk.name == b"data" and long_size is not None:
                chunk = Chunk(chunk.name, chunk.start, long_size)
            yield chunk
            position = chunk.end

    def find(self, name: bytes) -> Chunk | None:
        return next((chunk for chunk in self.chunks() if chunk.name == name), None)

    def read(self, chunk: Chunk) -> bytes:
        return read_at(self.file, chunk.start, chunk.size)

    def pack(self, name: bytes, content: bytes) -> bytes:
        return name + len(content).to_bytes(4, self.order) + content + bytes(len(content) % 2)

    def header(self, before: bytes, size: int, after: int = 0) -> bytes:
        """All that precedes `size` bytes of samples, between chunks `before` and `after` them."""
        magic, total = read_at(self.file, self.start, 12), 12 + len(before) + size + after
        if self.order == "little" and (magic[:4] != b"RIFF" or total > UNSTATED):
            fmt = self.find(b"fmt ")
            frame = int.from_bytes(read_at(self.file, fmt.start + 12, 2), "little") if fmt else 1
            sizes = struct.pack("<QQQI", total + 36, size, size // max(frame, 1), 0)
            magic = b"RF64" + magic[4:]
            before, total, size = self.pack(b"ds64", sizes) + before, UNSTATED, UNSTATED
        whole, own = (min(x, UNSTATED).to_bytes(4, self.order) for x in (total, size))
        return magic[:4] + whole + magic[8:] + before + self.samples + own


def read_at(file: IO[bytes], position: int, count: int) -> bytes:
    """As much as there is: a size from a header never decides what is allocated."""
    left = size_of(file) - position
    if left <= 0:
        return b""
    file.seek(position)
    return file.read(min(count, left))


def size_of(file: IO[bytes]) -> int:
    return file.seek(0, os.SEEK_END)


def copy_range(file: IO[bytes], start: int, end: int, target: IO[bytes]) -> None:
    for position in range(start, end, 1 << 20):
        target.write(read_at(file, position, min(1 << 20, end - position)))
