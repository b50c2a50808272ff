"""The tags of MP4, M4A and MOV files, which are in the box `moov/udta/meta/ilst`."""

from collections.abc import Iterator
from typing import IO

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
    """Write `untagged`, which ffmpeg made, with the original's `meta` box."""
    meta, movie = _find(original, b"moov/udta/meta"), _find(untagged, b"moov")
    if not (meta and movie and _find(original, b"moov/udta/meta/ilst")):
        copy_range(untagged, 0, get_size(untagged), out)
        return
    user_data = _pack_children(untagged, _find(untagged, b"moov/udta"), without=b"meta")
    user_data += _pack(b"meta", read_at(original, meta.start, meta.size))
    # ffmpeg writes `moov` last, so its size can change without moving the samples that it indexes.
    copy_range(untagged, 0, movie.start - 8, out)
    tracks = _pack_children(untagged, movie, without=b"udta")
    out.write(_pack(b"moov", tracks + _pack(b"udta", user_data)))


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


def _pack_children(file: IO[bytes], parent: RiffChunk | None, without: bytes) -> bytes:
    boxes = [x for x in _list_boxes(file, parent) if x.name != without] if parent else []
    return b"".join(_pack(box.name, read_at(file, box.start, box.size)) for box in boxes)


def _pack(name: bytes, content: bytes) -> bytes:
    return (8 + len(content)).to_bytes(4, "big") + name + content
