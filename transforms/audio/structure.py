"""Where a file's audio really is. Decoders believe its first header, and stop there in silence.

Three things make that header untrue: files joined with `cat`, a recorder that never went back to
write the sizes, and a file that was cut short.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO

from mutagen import MutagenError
from mutagen.mp3 import MPEGInfo

from kpfcp_core.errors import InputError
from transforms.audio.chunks import Chunk, Form, read_at, size_of
from transforms.storage import StorageError
from transforms.storage.ranges import open_file

_MOST_PARTS = 10_000
_STRAY_BYTES = _ID3V1_BYTES = 128
_WINDOW = 1 << 20
_FLAC_START = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")
_ID3_START = re.compile(rb"ID3[\x02-\x04]\x00[\x00\x40\x80][\x00-\x7f]{4}")
_XING_BYTES = re.compile(rb"(?s)(?:Xing|Info)\x00\x00\x00[\x03\x07\x0b\x0f]....(....)")
_TRAILING_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LIST", b"id3 ")
_ASF_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")


@dataclass(frozen=True)
class Part:
    """A range of bytes that is a whole audio file, once `header` is put before it."""

    start: int
    end: int
    header: bytes = b""


def find_parts(file: IO[bytes]) -> list[Part]:
    """Nothing, if the file can be decoded as it is. Raises InputError if it was cut short."""
    size = size_of(file)
    _check_container(file, size)
    parts: list[Part] = []
    start = 0
    while start < size and (read_part := _reader_at(file, start)):
        if len(parts) == _MOST_PARTS:
            raise InputError(f"it is more than {_MOST_PARTS} files joined into one")
        parts.append(read_part(file, start, size))
        start = parts[-1].end
    if parts and start < size:
        parts.append(Part(start, size))
    return parts if len(parts) > 1 or any(part.header for part in parts) else []


def misleads_decoders(url: str) -> bool | None:
    """Whether `find_parts` has anything to say. None if the file cannot be opened.

    FLAC is passed over: only reading all of it would tell.
    """
    try:
        with open_file(url) as file:
            return read_at(file, 0, 4) != b"fLaC" and bool(find_parts(file))
    except InputError:
        return True
    except (OSError, ValueError, StorageError):
        return None


def after_id3(file: IO[bytes], start: int = 0) -> int:
    head = read_at(file, start, 10)
    if not head.startswith(b"ID3") or len(head) < 10:
        return start
    return start + 10 + sum((byte & 127) << 7 * i for i, byte in enumerate(head[9:5:-1]))


def _reader_at(file: IO[bytes], start: int) -> Callable[[IO[bytes], int, int], Part] | None:
    head = read_at(file, after_id3(file, start), 4)
    if Form.at(file, start):
        return _chunked
    if re.match(rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff]", head):
        return _mp3
    return {b"OggS": _ogg, b"fLaC": _flac}.get(head)


def _chunked(file: IO[bytes], start: int, size: int) -> Part:
    form = Form.at(file, start)
    if not form or not (samples := form.find(form.samples)) or samples.end >= size:
        return Part(start, size)
    end = samples.end
    for chunk in form.chunks(end):
        if Form.at(file, chunk.start - 8):
            return Part(start, chunk.start - 8)
        if chunk.end > size:  # samples may look like a chunk's name, but hardly like its size too
            break
        end = chunk.end
    if end > samples.end or not _are_samples(file, samples, size):
        return Part(start, size)
    described = (chunk for chunk in form.chunks() if chunk.name in (b"fmt ", b"FVER", b"COMM"))
    before = b"".join(form.pack(chunk.name, form.read(chunk)) for chunk in described)
    return Part(samples.start, size, form.header(before, size - samples.start))


def _are_samples(file: IO[bytes], stated: Chunk, size: int) -> bool:
    """Whether what follows the stated samples is more of them, and no tag or padding."""
    if read_at(file, stated.end, 9).removeprefix(b"\0").startswith(_TRAILING_TAGS):
        return False
    if not stated.size:
        return True
    return size - stated.end > _STRAY_BYTES and _search(file, re.compile(rb"[^\0]"), stated.end) > 0


def _ogg(file: IO[bytes], start: int, size: int) -> Part:
    position, unended = start, set()
    while len(page := read_at(file, position, 27 + 255)) >= 27 and page.startswith(b"OggS"):
        position += 27 + page[26] + sum(page[27 : 27 + page[26]])
        if position > size:
            break
        unended.add(serial := page[14:18])
        if page[5] & 4:
            unended.remove(serial)
        if not unended:
            following = _search(file, re.compile(rb"OggS\x00\x02"), position)
            return Part(start, following if following > 0 else size)
    raise InputError("truncated: it is cut short, or damaged, before the end of its Ogg stream")


def _flac(file: IO[bytes], start: int, size: int) -> Part:
    following = _search(file, _FLAC_START, after_id3(file, start) + 8)
    return Part(start, following if following > 0 else size)


def _mp3(file: IO[bytes], start: int, size: int) -> Part:
    first = after_id3(file, start)
    counts = _XING_BYTES.search(read_at(file, first, 64))
    if not counts:
        tag = _search(file, _ID3_START, first)
        return Part(start, tag if tag > 0 and _reader_at(file, tag) else size)
    end = first + max(int.from_bytes(counts[1], "big"), 1)
    if size - end <= _STRAY_BYTES:
        return Part(start, size)
    try:
        end += _ID3V1_BYTES * (read_at(file, end, 3) == b"TAG")
        following = MPEGInfo(file, after_id3(file, end))
    except MutagenError:
        return Part(start, size)
    return Part(start, size if following.sketchy else following.frame_offset)


def _check_container(file: IO[bytes], size: int) -> None:
    """Of the containers that ffmpeg reads: it decodes what there is of them, and succeeds."""
    head, promised = read_at(file, 0, 4096), 0
    if head.startswith(b"\x1a\x45\xdf\xa3") and (at := head.find(b"\x18\x53\x80\x67") + 4) > 4:
        width = 9 - int.from_bytes(head[at : at + 1], "big").bit_length()
        unknown = (1 << 7 * width) - 1
        length = int.from_bytes(head[at : at + width], "big") & unknown
        promised = 0 if length == unknown else at + width + length
    elif head[:4] + head[8:12] == b"RIFFAVI " and head[4:8] != b"\xff" * 4:
        promised = int.from_bytes(head[4:8], "little")
    elif head.startswith(b"\x30\x26\xb2\x75") and (at := head.find(_ASF_PROPERTIES)) > 0:
        promised = int.from_bytes(head[at + 40 : at + 48], "little")
    elif head[4:8] == b"ftyp":
        promised = _end_of_boxes(file)
    if promised > size:
        raise InputError(
            f"truncated: it is cut short, at {size} of the {promised} bytes in its header"
        )


def _end_of_boxes(file: IO[bytes]) -> int:
    position = 0
    while re.fullmatch(rb"[a-z]{4}", (box := read_at(file, position, 16))[4:8]):
        length = int.from_bytes(box[8:] if box[:4] == b"\0\0\0\1" else box[:4], "big")
        if length < 8:
            break
        position += length
    return position


def _search(file: IO[bytes], pattern: re.Pattern[bytes], start: int) -> int:
    """The position of a short pattern, or -1."""
    for position in range(start, size_of(file), _WINDOW):
        if found := pattern.search(read_at(file, position, _WINDOW + 16)):
            return position + found.start()
    return -1
