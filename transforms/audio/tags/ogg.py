"""The comment headers of Ogg streams (RFC 3533). Each is its stream's second packet."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import IO

from transforms.audio.chunks import read_at
from transforms.audio.tags.fields import Tags
from transforms.audio.tags.flac import parse_comments

_PAGE_HEADER = struct.Struct("<5sBqIIIB")
_CONTINUED, _FIRST_PAGE = 1, 2
_FULL = 255
"""A shorter segment ends its packet. It is also the largest number of segments in a page."""
_FLAC = b"\x7fFLAC"
_COMMENTS_START = {b"\x01vorb": 7, b"OpusH": 8, b"Speex": 0, _FLAC: 4, b"\x80theo": 7}
"""A stream's first five bytes tell its codec, and so what precedes the comments in their packet."""
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


@dataclass(frozen=True)
class _Page:
    flags: int
    granule: int
    serial: int
    segments: list[bytes]

    def pack(self, sequence: int) -> bytes:
        fields = (self.flags, self.granule, self.serial, sequence, 0, len(self.segments))
        page = _PAGE_HEADER.pack(b"OggS\0", *fields) + bytes(map(len, self.segments))
        page += b"".join(self.segments)
        # Ogg's checksum is zlib's with the bits in the opposite order, and with no inversions.
        mirrored = zlib.crc32(page.translate(_REVERSED_BITS), 0xFFFFFFFF) ^ 0xFFFFFFFF
        return page[:22] + mirrored.to_bytes(4, "big").translate(_REVERSED_BITS) + page[26:]


@dataclass
class _CommentHeader:
    codec: bytes
    segments: list[bytes] = field(default_factory=list)

    @property
    def is_complete(self) -> bool:
        return bool(self.segments) and len(self.segments[-1]) < _FULL

    def take_segments(self, page: _Page) -> list[bytes]:
        """Take this packet's segments from the start of a page, and return the page's others."""
        rest = list(page.segments)
        while rest and not self.is_complete:
            self.segments.append(rest.pop(0))
        return rest


def matches(file: IO[bytes]) -> bool:
    return read_at(file, 0, 4) == b"OggS"


def read_tags(file: IO[bytes]) -> Tags:
    """Return an Ogg file's comments and pictures. A file of another format has none."""
    tags = Tags()
    for header in _read_comment_headers(file).values():
        tags.add(parse_comments(b"".join(header.segments)[_COMMENTS_START[header.codec] :]))
    return tags


def copy_tags(original: IO[bytes], untagged: IO[bytes], out: IO[bytes]) -> None:
    """Write `untagged`, giving each of its streams the comment header of the original's."""
    replacements: dict[int, tuple[_CommentHeader, list[bytes]]] = {}
    old_headers = _read_comment_headers(original).values()
    for (serial, new), old in zip(
        _read_comment_headers(untagged).items(), old_headers, strict=False
    ):
        if old.codec == new.codec and old.is_complete:
            if old.codec == _FLAC:  # its first byte says whether more headers follow
                old.segments[0] = new.segments[0][:1] + old.segments[0][1:]
            replacements[serial] = _CommentHeader(new.codec), old.segments

    page_counts: dict[int, int] = {}
    for page in _read_pages(untagged):
        pages = [page]
        if page.serial in replacements and not page.flags & _FIRST_PAGE:
            dropped, segments = replacements[page.serial]
            rest, pages = dropped.take_segments(page), []
            if dropped.is_complete:
                del replacements[page.serial]
                pages = list(_paginate(segments, page.serial))
                if rest:
                    pages.append(replace(page, flags=page.flags & ~_CONTINUED, segments=rest))
        for written in pages:
            out.write(written.pack(sequence := page_counts.get(page.serial, 0)))
            page_counts[page.serial] = sequence + 1


def _paginate(segments: list[bytes], serial: int) -> Iterator[_Page]:
    for start in range(0, len(segments), _FULL):
        granule = 0 if start + _FULL >= len(segments) else -1  # -1: no packet ends in this page
        yield _Page(_CONTINUED if start else 0, granule, serial, segments[start : start + _FULL])


def _read_comment_headers(file: IO[bytes]) -> dict[int, _CommentHeader]:
    """Return the comment header of each stream of a known codec, by the stream's serial number."""
    headers: dict[int, _CommentHeader] = {}
    for page in _read_pages(file):
        if page.flags & _FIRST_PAGE:
            if (codec := b"".join(page.segments)[:5]) in _COMMENTS_START:
                headers[page.serial] = _CommentHeader(codec)
        elif all(header.is_complete for header in headers.values()):
            break
        elif page.serial in headers:
            headers[page.serial].take_segments(page)
    return headers


def _read_pages(file: IO[bytes]) -> Iterator[_Page]:
    file.seek(0)
    while len(header := file.read(_PAGE_HEADER.size)) == _PAGE_HEADER.size:
        magic, flags, granule, serial, _, _, count = _PAGE_HEADER.unpack(header)
        if magic != b"OggS\0":
            return
        yield _Page(flags, granule, serial, [file.read(size) for size in file.read(count)])
