"""The tags of WMA and WMV files, which are objects in the ASF header."""

import struct
from typing import IO
from uuid import UUID

from transforms.audio.chunks import copy_range, get_size, read_at
from transforms.audio.structure import ASF_FILE_PROPERTIES, ASF_HEADER

_HEADER_EXTENSION = UUID("5FBF03B5-A92E-11CF-8EE3-00C00C205365").bytes_le
_TAG_OBJECTS = (
    UUID("75B22633-668E-11CF-A6D9-00AA0062CE6C").bytes_le,  # Content Description
    UUID("D2D0A440-E307-11D2-97F0-00A0C95EA850").bytes_le,  # Extended Content Description
    UUID("C5F8CBEA-5BAF-4877-8467-AA8C44FA4CCA").bytes_le,  # Metadata
    UUID("44231C94-9498-49D1-A141-1D134E457054").bytes_le,  # Metadata Library
)
_HEADER_PREFIX, _EXTENSION_PREFIX = 30, 46
"""So many bytes of the header, and of its extension, precede the objects within."""


def matches(file: IO[bytes]) -> bool:
    return read_at(file, 0, 16) == ASF_HEADER


def copy_tags(original: IO[bytes], untagged: IO[bytes], out: IO[bytes]) -> None:
    """Write `untagged` with the original's tag objects in place of its own."""
    old, new = (read_at(x, 0, _parse_size(read_at(x, 0, 24))) for x in (original, untagged))
    old_objects = _split(old[_HEADER_PREFIX:])
    old_extension = next((x for x in old_objects if x[:16] == _HEADER_EXTENSION), b"")
    objects = _replace_tags(new[_HEADER_PREFIX:], old[_HEADER_PREFIX:])
    for index, entry in enumerate(objects):
        if entry[:16] == _HEADER_EXTENSION:
            inner = b"".join(
                _replace_tags(*(x[_EXTENSION_PREFIX:] for x in (entry, old_extension)))
            )
            objects[index] = _pack(entry[:16], entry[24:42] + struct.pack("<I", len(inner)) + inner)
    count = struct.pack("<I", len(objects))
    header = bytearray(_pack(ASF_HEADER, count + new[28:_HEADER_PREFIX] + b"".join(objects)))
    file_size = get_size(untagged) - len(new) + len(header)
    struct.pack_into("<Q", header, header.index(ASF_FILE_PROPERTIES) + 40, file_size)
    out.write(header)
    copy_range(untagged, len(new), get_size(untagged), out)


def _replace_tags(new: bytes, old: bytes) -> list[bytes]:
    """Return the objects of `new`, with each tag object of `old` in place of its like."""
    tags = {entry[:16]: entry for entry in _split(old) if entry[:16] in _TAG_OBJECTS}
    return [entry for entry in _split(new) if entry[:16] not in tags] + list(tags.values())


def _split(data: bytes) -> list[bytes]:
    """Return the objects in `data`, up to the first whose size is impossible."""
    objects, position = [], 0
    while 24 <= (size := _parse_size(data[position : position + 24])) <= len(data) - position:
        objects.append(data[position : position + size])
        position += size
    return objects


def _parse_size(entry: bytes) -> int:
    return int.from_bytes(entry[16:24], "little")


def _pack(guid: bytes, content: bytes) -> bytes:
    return guid + struct.pack("<Q", 24 + len(content)) + content
