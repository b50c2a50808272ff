"""Finds the Ogg files that libsndfile would play at the wrong times, or only in part."""

import functools
from collections.abc import Callable, Iterator
from typing import IO

from transforms.audio.chunks import read_at

_FIRST_PAGE = 2
_FULL_SEGMENT = 255
_OPUS_FRAMES = (480, 960, 1920, 2880) * 3 + (480, 960) * 2 + (120, 240, 480, 960) * 4
"""The samples in a frame, at 48 kHz, for each configuration of RFC 6716's section 3.1."""


def needs_player(file: IO[bytes]) -> bool:
    """Return whether an Ogg file has gaps or several streams, which libsndfile would ignore."""
    return _has_several_streams(file) or _has_gaps(file)


def _has_several_streams(file: IO[bytes]) -> bool:
    """Return whether a second stream, such as a picture, begins on the second page."""
    if len(head := read_at(file, 0, 1024)) < 27:
        return False
    second = head[27 + head[26] + sum(head[27 : 27 + head[26]]) :]
    return second.startswith(b"OggS") and len(second) > 5 and bool(second[5] & _FIRST_PAGE)


def _has_gaps(file: IO[bytes]) -> bool:
    """Return whether the clock of an Opus or Vorbis stream outruns its packets, as in a call."""
    pages = _read_pages(file)
    header = b"".join(next(pages, (0, []))[1])
    count_samples: Callable[[bytes], int]
    if header.startswith(b"OpusHead"):
        count_samples, slack = _count_opus_samples, 120
    elif header.startswith(b"\x01vorbis") and len(header) > 28:
        short, long = 1 << (header[28] & 15), 1 << (header[28] >> 4)
        count_samples, slack = functools.partial(_count_vorbis_samples, short, long), long // 2
    else:
        return False
    expected = None
    for granule, packets in pages:
        if expected is not None:
            expected += sum(count_samples(packet) for packet in packets if packet)
            if granule > expected + slack:
                return True
        elif granule > 0:  # a recording of a broadcast begins at any time
            expected = granule
    return False


def _count_opus_samples(packet: bytes) -> int:
    frames = (1, 2, 2, packet[-1] & 63)[packet[0] & 3]
    return frames * _OPUS_FRAMES[packet[0] >> 3]


def _count_vorbis_samples(short: int, long: int, packet: bytes) -> int:
    """Return half of the packet's block. Encoders give short blocks mode 0, and long ones 1."""
    return (long if packet[0] & 2 else short) // 2


def _read_pages(file: IO[bytes]) -> Iterator[tuple[int, list[bytes]]]:
    """Yield each page's granule position, and the start of each packet that ends in the page.

    The first page's packet comes whole. Of the others, two bytes are enough to tell their length.
    """
    file.seek(0)
    start = None
    while len(header := file.read(27)) == 27 and header.startswith(b"OggS"):
        sizes = file.read(header[26])
        body, position, packets = file.read(sum(sizes)), 0, []
        wanted = _FULL_SEGMENT if header[5] & _FIRST_PAGE else 2
        for size in sizes:
            if start is None:
                start = body[position : position + min(size, wanted)]
            position += size
            if size < _FULL_SEGMENT:
                packets.append(start)
                start = None
        yield int.from_bytes(header[6:14], "little", signed=True), packets
