"""ID3 tags of versions 1 and 2.2 to 2.4, and the APE tags that may stand beside them."""

import re
import zlib
from typing import IO

from transforms.audio.chunks import get_size, read_at
from transforms.audio.structure import ID3V1_BYTES, decode_syncsafe, skip_id3v2
from transforms.audio.tags.fields import Tags
from transforms.audio.tags.genres import name_genre

Frames = list[tuple[bytes, bytes]]

_FRAME_IDS = {  # version 2.4's id comes first
    "title": b"TIT2 TT2",
    "artist": b"TPE1 TP1",
    "albumartist": b"TPE2 TP2",
    "album": b"TALB TAL",
    "date": b"TDRC TYER TYE",
    "genre": b"TCON TCO",
    "tracknumber": b"TRCK TRK",
    "discnumber": b"TPOS TPA",
    "composer": b"TCOM TCM",
    "copyright": b"TCOP TCR",
    "language": b"TLAN TLA",
}
_FIELDS = {frame_id: name for name, ids in _FRAME_IDS.items() for frame_id in ids.split()}
_ENCODINGS = ("latin-1", "utf-16", "utf-16-be", "utf-8")
_MAX_INFLATED_BYTES = 1 << 24
_APE_FOOTER_BYTES = 32


def read_leading_tag(file: IO[bytes]) -> bytes:
    """Return the ID3v2 tag that begins the file, or no bytes."""
    end = skip_id3v2(file)
    return read_at(file, 0, end) if end < get_size(file) else b""


def read_trailing_tags(file: IO[bytes]) -> bytes:
    """Return the APE tag and the ID3v1 tag that end the file. Either may be missing."""
    size = get_size(file)
    has_v1 = read_at(file, max(size - ID3V1_BYTES, 0), 3) == b"TAG"
    v1_start = size - ID3V1_BYTES * has_v1
    for end in (size, v1_start):
        footer = read_at(file, max(end - _APE_FOOTER_BYTES, 0), _APE_FOOTER_BYTES)
        length, flags = (int.from_bytes(footer[at : at + 4], "little") for at in (12, 20))
        start = end - length - _APE_FOOTER_BYTES * (flags >> 31)  # the top bit announces a header
        if footer.startswith(b"APETAGEX") and start > 0:
            return read_at(file, start, size)
    return read_at(file, max(v1_start, 0), size)


def parse_v1(trailing: bytes) -> Tags:
    """Return the fields of the ID3v1 tag that ends these bytes, if one does."""
    tag = trailing[-ID3V1_BYTES:]
    if len(tag) < ID3V1_BYTES or not tag.startswith(b"TAG"):
        return Tags()
    fields = {"title": tag[3:33], "artist": tag[33:63], "album": tag[63:93], "date": tag[93:97]}
    fields["comment"] = tag[97:127]
    texts = {name: x.partition(b"\0")[0].decode("latin-1").strip() for name, x in fields.items()}
    texts["tracknumber"] = str(tag[126]) if tag[126] and not tag[125] else ""
    texts["genre"] = name_genre(str(tag[127])) if tag[127] < 255 else ""
    return Tags({name: [text] for name, text in texts.items() if text})


def parse_v2(tag: bytes) -> Tags:
    """Return the text fields and pictures of an ID3v2 tag."""
    tags, others = Tags(), {}
    for frame_id, content in split_frames(tag):
        if len(content) < 2 or content[0] >= len(_ENCODINGS):
            continue
        encoding, body = _ENCODINGS[content[0]], content[1:]
        if frame_id in (b"APIC", b"PIC"):
            tags.pictures.append(_parse_picture(body, encoding, is_v22=frame_id == b"PIC"))
            continue
        if frame_id in (b"COMM", b"COM"):  # a language and a description precede the text
            name, values = "comment", _decode_texts(body[3:], encoding)[1:]
        elif frame_id in (b"TXXX", b"TXX"):
            name, *values = _decode_texts(body, encoding)
        elif frame_id.startswith(b"T"):
            name, values = _FIELDS.get(frame_id, ""), _decode_texts(body, encoding)
            others[frame_id] = values[0]
        else:
            continue
        if name and any(values):
            tags.texts.setdefault(name.lower(), values)
    if "genre" in tags.texts:
        tags.texts["genre"] = [name_genre(genre) for genre in tags.texts["genre"]]
    # Before version 2.4, the year, the day (DDMM) and the time (HHMM) each have a frame.
    year = "".join(tags.texts.get("date", []))
    day, time = (others.get(x) or others.get(x[:3], "") for x in (b"TDAT", b"TIME"))
    if len(year) == len(day) == 4:
        clock = f"T{time[:2]}:{time[2:]}" if len(time) == 4 else ""
        tags.texts["date"] = [f"{year}-{day[2:]}-{day[:2]}{clock}"]
    return tags


def split_frames(tag: bytes) -> Frames:
    """Return the id and content of each frame of an ID3v2 tag, up to the first damaged one."""
    if not re.match(rb"(?s)ID3[\x02-\x04].{6}", tag):
        return []
    version, flags, body = tag[3], tag[5], tag[10 : 10 + decode_syncsafe(tag[6:10])]
    if flags & 0x80 and version < 4:
        body = _undo_unsynchronisation(body)
    if flags & 0x40 and not body[:4].isalnum():  # an extended header is announced, and is there
        body = body[decode_syncsafe(body[:4]) + 4 * (version == 3) :]
    # Some programs write version 2.4 with the plain frame sizes of 2.3.
    attempts = [_walk_frames(body, version, flags, syncsafe) for syncsafe in (version == 4, False)]
    return max(attempts, key=lambda attempt: (attempt[0], len(attempt[1])))[1]


def _walk_frames(body: bytes, version: int, tag_flags: int, syncsafe: bool) -> tuple[bool, Frames]:
    """Return whether only padding follows the frames, and the frames."""
    width, header_bytes = (3, 6) if version == 2 else (4, 10)
    frames: Frames = []
    position = 0
    while (header := body[position : position + header_bytes])[:width].isalnum():
        size = header[width : 2 * width]
        start = position + header_bytes
        position = start + (decode_syncsafe(size) if syncsafe else int.from_bytes(size, "big"))
        if position > len(body):
            return False, frames
        flags = header[9] if version > 2 else 0
        frames.append((header[:width], _unpack(body[start:position], version, flags, tag_flags)))
    return not body[position:].strip(b"\0"), frames


def _unpack(content: bytes, version: int, flags: int, tag_flags: int) -> bytes:
    """Undo what a frame's format flags announce. Return no bytes if that is impossible."""
    if version == 4:
        grouped, compressed, encrypted, sized = (bool(flags & x) for x in (0x40, 8, 4, 1))
        if flags & 2 or tag_flags & 0x80:
            content = _undo_unsynchronisation(content)
    else:
        grouped, compressed, encrypted, sized = (bool(flags & x) for x in (0x20, 0x80, 0x40, 0x80))
    content = b"" if encrypted else content[grouped + 4 * sized :]
    try:
        limit = min(_MAX_INFLATED_BYTES, 100 * len(content))
        return zlib.decompressobj().decompress(content, limit) if compressed else content
    except zlib.error:
        return b""


def _undo_unsynchronisation(data: bytes) -> bytes:
    return data.replace(b"\xff\0", b"\xff")


def _decode_texts(data: bytes, encoding: str) -> list[str]:
    if encoding.startswith("utf-16") and len(data) % 2:  # a terminator of the wrong width
        data += b"\0"
    texts = data.decode(encoding, "replace").rstrip("\0").split("\0")
    return [text.lstrip("\ufeff") for text in texts]


def _parse_picture(body: bytes, encoding: str, is_v22: bool) -> tuple[str, bytes]:
    if is_v22:
        mime, rest = b"image/" + body[:3].lower().replace(b"jpg", b"jpeg"), body[3:]
    else:
        mime, _, rest = body.partition(b"\0")
    # The picture's type and its description precede the image.
    described = re.match(rb"(?s).(?:..)*?\0\0" if "16" in encoding else rb"(?s)..*?\0", rest)
    return mime.decode("latin-1"), rest[described.end() :] if described else b""


def build_v2(tags: Tags) -> bytes:
    """Return an ID3v2.4 tag that holds `tags`, or no bytes if they are empty."""
    frames = []
    for name, values in tags.texts.items():
        frame_id = _FRAME_IDS.get(name, b"TXXX")[:4]
        texts = [name, *values] if frame_id == b"TXXX" else values
        frames.append((frame_id, "\0".join([*texts, ""]).encode(errors="replace")))
    for index, (mime, image) in enumerate(tags.pictures):
        # Type 3 is the front cover. No two pictures may have the same description.
        frames.append((b"APIC", f"{mime}\0\3{index or ''}\0".encode("latin-1", "replace") + image))
    # Each frame has no flags, and then 3 for UTF-8.
    body = b"".join(key + _encode_syncsafe(len(x) + 1) + b"\0\0\3" + x for key, x in frames)
    return b"ID3\4\0\0" + _encode_syncsafe(len(body)) + body if body else b""


def _encode_syncsafe(number: int) -> bytes:
    return bytes(number >> shift & 127 for shift in (21, 14, 7, 0))
