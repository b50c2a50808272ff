"""Finds where a file's audio really is. Decoders trust its first header, and warn of nothing.

Three things make that header untrue: files joined with `cat`, a recorder that never went back to
write the sizes, and a file that was cut short.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO

from kpfcp_core.errors import InputError
from transforms.audio import mp3
from transforms.audio.chunks import Form, RiffChunk, get_size, read_at
from transforms.storage import StorageError
from transforms.storage.ranges import open_file

ID3V1_BYTES = 128
ASF_HEADER = bytes.fromhex("3026b2758e66cf11a6d900aa0062ce6c")
ASF_FILE_PROPERTIES = bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")

_W64_START = b"riff\x2e\x91\xcf\x11"
_MAX_PARTS = 10_000
_MAX_STRAY_BYTES = 128
_SEARCH_BYTES = 1 << 20
_FLAC_START = re.compile(rb"fLaC[\x00\x80]\x00\x00\x22")
_ID3_START = re.compile(rb"ID3[\x02-\x04]\x00[\x00\x40\x80][\x00-\x7f]{4}")
_XING_BYTE_COUNT = re.compile(rb"(?s)(?:Xing|Info)\x00\x00\x00[\x03\x07\x0b\x0f]....(....)")
_TRAILING_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"LIST", b"id3 ")


@dataclass(frozen=True)
class JoinedPart:
    """A range of bytes that is a whole audio file, once `header` is put before it."""

    start: int
    end: int
    header: bytes = b""


def find_parts(file: IO[bytes]) -> list[JoinedPart]:
    """Return the parts to decode one by one, or none if the file can be decoded as it is.

    Raises InputError if the file is truncated.
    """
    size = get_size(file)
    _check_container_size(file, size)
    parts: list[JoinedPart] = []
    start = 0
    while start < size and (find_part := _choose_part_finder(file, start)):
        if len(parts) == _MAX_PARTS:
            raise InputError(f"it is more than {_MAX_PARTS} files joined into one")
        parts.append(find_part(file, start, size))
        start = parts[-1].end
    if parts and start < size:
        parts.append(JoinedPart(start, size))
    return parts if len(parts) > 1 or any(part.header for part in parts) else []


def has_misleading_header(url: str) -> bool | None:
    """Return whether a file is concatenated, unfinished or truncated, or None if it is unreadable.

    FLAC is not checked: only reading all of it would tell.
    """
    try:
        with open_file(url) as file:
            return read_at(file, 0, 4) != b"fLaC" and bool(find_parts(file))
    except InputError:
        return True
    except (OSError, ValueError, StorageError):
        return None


def is_flac_excerpt(file: IO[bytes]) -> bool:
    """Return whether a FLAC file's first frame is not number 0, as when a stream was split."""
    position, is_last = skip_id3v2(file) + 4, False
    while not is_last and any(header := read_at(file, position, 4)):
        position, is_last = position + 4 + int.from_bytes(header[1:], "big"), header[0] > 127
    frame = read_at(file, position, 5)
    return frame.startswith((b"\xff\xf8", b"\xff\xf9")) and any(frame[4:])


def skip_id3v2(file: IO[bytes], start: int = 0) -> int:
    """Return the position after the ID3v2 tag at `start`, or `start` if there is no tag."""
    head = read_at(file, start, 10)
    if not head.startswith(b"ID3") or len(head) < 10:
        return start
    has_footer = head[3] == 4 and bool(head[5] & 0x10)
    return start + 10 + decode_syncsafe(head[6:]) + 10 * has_footer


def decode_syncsafe(data: bytes) -> int:
    """Decode one of ID3v2's integers, which use seven bits of each byte."""
    return sum((byte & 127) << 7 * i for i, byte in enumerate(reversed(data)))


def _choose_part_finder(
    file: IO[bytes], start: int
) -> Callable[[IO[bytes], int, int], JoinedPart] | None:
    """Return the function that finds the end of the part at `start`, if its format is known."""
    head = read_at(file, skip_id3v2(file, start), 4)
    if Form.detect(file, start):
        return _find_chunked_part
    if mp3.FRAME_SYNC.match(head):
        return _find_mp3_part
    return {b"OggS": _find_ogg_part, b"fLaC": _find_flac_part}.get(head)


def _find_chunked_part(file: IO[bytes], start: int, size: int) -> JoinedPart:
    form = Form.detect(file, start)
    if not form or not (samples := form.find(form.samples_chunk)) or samples.end >= size:
        return JoinedPart(start, size)
    end = samples.end
    for chunk in form.list_chunks(end):
        if Form.detect(file, chunk.start - 8):
            return JoinedPart(start, chunk.start - 8)
        if chunk.end > size:  # samples may look like a chunk's name, but hardly like its size too
            break
        end = chunk.end
    if end > samples.end or not _has_more_samples(file, samples, size):
        return JoinedPart(start, size)
    formats = (chunk for chunk in form.list_chunks() if chunk.name in (b"fmt ", b"FVER", b"COMM"))
    before = b"".join(form.pack(chunk.name, form.read(chunk)) for chunk in formats)
    return JoinedPart(samples.start, size, form.build_header(before, size - samples.start))


def _has_more_samples(file: IO[bytes], stated: RiffChunk, size: int) -> bool:
    """Return whether more samples follow the stated ones, rather than a tag or padding."""
    if read_at(file, stated.end, 9).removeprefix(b"\0").startswith(_TRAILING_TAGS):
        return False
    if not stated.size:
        return True
    return (
        size - stated.end > _MAX_STRAY_BYTES
        and _search(file, re.compile(rb"[^\0]"), stated.end) > 0
    )


def _find_ogg_part(file: IO[bytes], start: int, size: int) -> JoinedPart:
    position, open_streams = start, set()
    while len(page := read_at(file, position, 27 + 255)) >= 27 and page.startswith(b"OggS"):
        position += 27 + page[26] + sum(page[27 : 27 + page[26]])
        if position > size:
            break
        open_streams.add(serial := page[14:18])
        if page[5] & 4:
            open_streams.remove(serial)
        if not open_streams:
            following = _search(file, re.compile(rb"OggS\x00\x02"), position)
            return JoinedPart(start, following if following > 0 else size)
    raise InputError("truncated: it is cut short, or damaged, before the end of its Ogg stream")


def _find_flac_part(file: IO[bytes], start: int, size: int) -> JoinedPart:
    following = _search(file, _FLAC_START, skip_id3v2(file, start) + 8)
    return JoinedPart(start, following if following > 0 else size)


def _find_mp3_part(file: IO[bytes], start: int, size: int) -> JoinedPart:
    first = skip_id3v2(file, start)
    xing = _XING_BYTE_COUNT.search(read_at(file, first, 64))
    if not xing:
        tag = _search(file, _ID3_START, first)
        return JoinedPart(start, tag if tag > 0 and _choose_part_finder(file, tag) else size)
    end = first + max(int.from_bytes(xing[1], "big"), 1)
    if size - end <= _MAX_STRAY_BYTES:
        return JoinedPart(start, size)
    end = skip_id3v2(file, end + ID3V1_BYTES * (read_at(file, end, 3) == b"TAG"))
    while (after_tag := skip_id3v2(file, end)) > end:
        end = after_tag
    following = mp3.find_stream(read_at(file, end, _SEARCH_BYTES))
    return JoinedPart(start, size if following is None else end + following)


def _check_container_size(file: IO[bytes], size: int) -> None:
    """Refuse a truncated Matroska, AVI, ASF, MP4 or Wave64 file, which would be read in part."""
    head, stated_size = read_at(file, 0, 4096), 0
    if head.startswith(b"\x1a\x45\xdf\xa3") and (at := head.find(b"\x18\x53\x80\x67") + 4) > 4:
        width = 9 - int.from_bytes(head[at : at + 1], "big").bit_length()
        unknown = (1 << 7 * width) - 1
        length = int.from_bytes(head[at : at + width], "big") & unknown
        stated_size = 0 if length == unknown else at + width + length
    elif head[:4] + head[8:12] == b"RIFFAVI " and head[4:8] != b"\xff" * 4:
        stated_size = int.from_bytes(head[4:8], "little")
    elif head.startswith(ASF_HEADER) and (at := head.find(ASF_FILE_PROPERTIES)) > 0:
        stated_size = int.from_bytes(head[at + 40 : at + 48], "little")
    elif head.startswith(_W64_START) and head[23:24] == b"\0":  # a pipe's size is a placeholder
        stated_size = int.from_bytes(head[16:24], "little") - 8
    elif head[4:8] == b"ftyp":
        stated_size = _find_end_of_boxes(file)
    if stated_size > size:
        raise InputError(
            f"truncated: it is cut short, at {size} of the {stated_size} bytes in its header"
        )


def _find_end_of_boxes(file: IO[bytes]) -> int:
    position = 0
    while re.fullmatch(rb"[a-z]{4}", (box := read_at(file, position, 16))[4:8]):
        length = int.from_bytes(box[8:] if box[:4] == b"\0\0\0\1" else box[:4], "big")
        if length < 8:
            break
        position += length
    return position


def _search(file: IO[bytes], pattern: re.Pattern[bytes], start: int) -> int:
    """Return the position of a short pattern's first match from `start` on, or -1."""
    for position in range(start, get_size(file), _SEARCH_BYTES):
        if match := pattern.search(read_at(file, position, _SEARCH_BYTES + 16)):
            return position + match.start()
    return -1
