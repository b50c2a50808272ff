"""The tags of MP4, M4A and MOV files, which are in the box `moov/udta/meta/ilst`."""

from collections.abc import Iterator
from typing import IO

import numpy as np

from transforms.audio.chunks import RiffChunk, copy_range, get_size, read_at
from transforms.audio.tags.fields import Tags
from transforms.audio.tags.genres import name_genre

_FIELDS = {
    "\xa9nam": "title",
    "\xa9ART": "artist",
    "aART": "albumartist",
    "\xa9alb": "album",
    "\xa9day": "date",
    "\xa9gen": "genre",
    "\xa9wrt": "composer",
    "\xa9cmt": "comment",
    "cprt": "copyright",
    "desc": "description",
}
_UTF8, _PNG = 1, 14
_OFFSET_TYPES = {b"stco": ">u4", b"co64": ">u8"}


def matches(file: IO[bytes]) -> bool:
    return read_at(file, 4, 4) == b"ftyp"


def read_tags(file: IO[bytes]) -> Tags:
    """Return an MP4 file's text fields and covers. A file of another format has none."""
    tags, items = Tags(), _find(file, b"moov/udta/meta/ilst") if matches(file) else None
    for item in _list_boxes(file, items) if items else ():
        key = item.name.decode("latin-1")
        for box in _list_boxes(file, item):
            content = read_at(file, box.start, box.size) if box.name == b"data" else b""
            kind, value = int.from_bytes(content[:4], "big"), content[8:]
            if key == "covr" and value:
                tags.pictures.append(("image/png" if kind == _PNG else "image/jpeg", value))
            elif key == "gnre" and value:  # ID3's number plus one
                tags.texts["genre"] = [name_genre(str(int.from_bytes(value[:2], "big") - 1))]
            elif kind == _UTF8 and key != "----" and key.isprintable():
                name = _FIELDS.get(key, key.lower())
                tags.texts.setdefault(name, []).append(value.decode(errors="replace"))
    return tags


def copy_tags(original: IO[bytes], untagged: IO[bytes], out: IO[bytes]) -> None:
    """Write `untagged`, which ffmpeg made, with the original's tags and QuickTime keys.

    ffmpeg writes the index, `moov`, last. It goes first if the original's does, for streaming.
    """
    old_movie, movie, brand = (
        _find(original, b"moov"),
        _find(untagged, b"moov"),
        _find(untagged, b"ftyp"),
    )
    if not (old_movie and movie and brand):
        copy_range(untagged, 0, get_size(untagged), out)
        return
    tags = _merge_user_data(original, untagged)
    if keys := _find(original, b"moov/meta"):
        tags += _pack_box(original, keys)
    tracks = [box for box in _list_boxes(untagged, movie) if box.name not in (b"udta", b"meta")]

    def pack_movie(shift: int) -> bytes:
        return _pack(b"moov", b"".join(_pack_moved(untagged, box, shift) for box in tracks) + tags)

    samples, index, split = _find(original, b"mdat"), pack_movie(0), movie.start - 8
    if samples and old_movie.start < samples.start:
        size = 0
        while size != len(index):  # it grows if the offsets come to need 64 bits
            index = pack_movie(size := len(index))
        split = brand.end
    copy_range(untagged, 0, split, out)
    out.write(index)
    copy_range(untagged, split, movie.start - 8, out)


def _merge_user_data(original: IO[bytes], untagged: IO[bytes]) -> bytes:
    """Return the original's `udta` box, with what only the new one has."""
    old, new = (
        list(_list_boxes(file, parent)) if (parent := _find(file, b"moov/udta")) else []
        for file in (original, untagged)
    )
    old_names = {box.name for box in old}
    boxes = [_pack_box(original, box) for box in old]
    boxes += [_pack_box(untagged, box) for box in new if box.name not in old_names]
    return _pack(b"udta", b"".join(boxes)) if boxes else b""


def _pack_moved(file: IO[bytes], box: RiffChunk, shift: int) -> bytes:
    """Pack a box of the index as it must be when the samples come `shift` bytes later."""
    if box.name in (b"trak", b"mdia", b"minf", b"stbl"):
        return _pack(
            box.name, b"".join(_pack_moved(file, x, shift) for x in _list_boxes(file, box))
        )
    if box.name not in _OFFSET_TYPES:
        return _pack_box(file, box)
    content = read_at(file, box.start, box.size)
    offsets = np.frombuffer(content[8:], _OFFSET_TYPES[box.name]).astype(np.int64) + shift
    name = b"co64" if offsets.max(initial=0) >= 1 << 32 else box.name
    return _pack(name, content[:8] + offsets.astype(_OFFSET_TYPES[name]).tobytes())


def _list_boxes(file: IO[bytes], parent: RiffChunk) -> Iterator[RiffChunk]:
    """Yield the boxes within another, up to the first whose size is impossible."""
    position = parent.start
    if parent.name == b"meta" and read_at(file, position, 4) == bytes(4):
        position += 4  # MP4 has a version and flags here, and QuickTime has none
    while position + 8 <= parent.end:
        header = read_at(file, position, 16)
        size, header_bytes = int.from_bytes(header[:4], "big") or parent.end - position, 8
        if size == 1:
            size, header_bytes = int.from_bytes(header[8:], "big"), 16
        if not header_bytes <= size <= parent.end - position:
            return
        yield RiffChunk(header[4:8], position + header_bytes, size - header_bytes)
        position += size


def _find(file: IO[bytes], path: bytes) -> RiffChunk | None:
    box: RiffChunk | None = RiffChunk(b"", 0, get_size(file))
    for name in path.split(b"/"):
        box = box and next((x for x in _list_boxes(file, box) if x.name == name), None)
    return box


def _pack_box(file: IO[bytes], box: RiffChunk) -> bytes:
    return _pack(box.name, read_at(file, box.start, box.size))


def _pack(name: bytes, content: bytes) -> bytes:
    return (8 + len(content)).to_bytes(4, "big") + name + content
