"""FLAC's metadata blocks: pictures, and the Vorbis comments that Ogg files have too."""

import base64
import contextlib
import io
import re
import struct
from typing import IO, Literal

from kpfcp_core.errors import InputError
from transforms.audio.chunks import copy_range, get_size, read_at
from transforms.audio.structure import skip_id3v2
from transforms.audio.tags.fields import Tags

_STREAMINFO, _COMMENTS, _PICTURE = 0, 4, 6
_LAST_BLOCK = 0x80
_MAX_BLOCK_BYTES = (1 << 24) - 1
_FRONT_COVER = 3


def is_flac(file: IO[bytes]) -> bool:
    return read_at(file, skip_id3v2(file), 4) == b"fLaC"


def read_tags(file: IO[bytes]) -> Tags:
    """Return a FLAC file's comments and pictures. A file of another format has none."""
    tags = Tags()
    for kind, content in _read_blocks(file)[0]:
        if kind == _COMMENTS:
            tags.add(parse_comments(content))
        elif kind == _PICTURE and (picture := _parse_picture(content)):
            tags.pictures.append(picture)
    return tags


def write(original: IO[bytes], untagged: IO[bytes], out: IO[bytes], changes: Tags) -> None:
    """Write the FLAC file `untagged` with the original's comments and pictures, if it is FLAC too.

    The fields of `changes` replace those of the same names, and its pictures are added.
    """
    old, (new, frames_start) = _read_blocks(original)[0], _read_blocks(untagged)
    comments = [
        comment
        for comment in _split_comments(dict(old).get(_COMMENTS, b""))[1:]
        if _parse_comment(comment)[0] not in changes.texts
    ]
    for name, values in changes.texts.items():
        if re.fullmatch(r"[ -<>-}]+", name):  # the characters that a comment's name may have
            comments += [f"{name}={value}".encode(errors="replace") for value in values]
    vendor = b"".join(_split_comments(dict(new).get(_COMMENTS, b""))[:1])
    packed = [_pack(vendor, "little"), struct.pack("<I", len(comments))]
    packed += [_pack(comment, "little") for comment in comments]

    blocks = [(_STREAMINFO, dict(new)[_STREAMINFO]), (_COMMENTS, b"".join(packed))]
    blocks += [
        (kind, content) for kind, content in old if kind == _PICTURE and _parse_picture(content)
    ]
    for mime, image in changes.pictures:  # with no description, and unknown dimensions
        about = struct.pack(">I", _FRONT_COVER) + _pack(mime.encode(), "big") + bytes(20)
        blocks.append((_PICTURE, about + _pack(image, "big")))
    out.write(b"fLaC")
    for number, (kind, content) in enumerate(blocks, 1):
        if len(content) > _MAX_BLOCK_BYTES:
            raise InputError("it has a picture or tags over the 16 MB that FLAC holds: write a WAV")
        flag = _LAST_BLOCK if number == len(blocks) else 0
        out.write(bytes([kind | flag]) + len(content).to_bytes(3, "big") + content)
    copy_range(untagged, frames_start, get_size(untagged), out)


def parse_comments(data: bytes) -> Tags:
    """Return the fields of a Vorbis comment header, and the pictures that it embeds."""
    tags = Tags()
    for name, value in map(_parse_comment, _split_comments(data)[1:]):
        if name == "metadata_block_picture":
            with contextlib.suppress(ValueError):
                tags.pictures += filter(None, [_parse_picture(base64.b64decode(value))])
        elif name:
            tags.texts.setdefault(name, []).append(value)
    return tags


def _read_blocks(file: IO[bytes]) -> tuple[list[tuple[int, bytes]], int]:
    """Return each metadata block's type and content, and the position of the first audio frame."""
    blocks, position, has_more = [], skip_id3v2(file) + 4, is_flac(file)
    while has_more and len(header := read_at(file, position, 4)) == 4 and any(header):
        size = int.from_bytes(header[1:], "big")
        blocks.append((header[0] & ~_LAST_BLOCK, read_at(file, position + 4, size)))
        position, has_more = position + 4 + size, not header[0] & _LAST_BLOCK
    return blocks, position


def _split_comments(data: bytes) -> list[bytes]:
    """Return the vendor string, and then the comments up to the first damaged one."""
    stream, strings = io.BytesIO(data), []
    with contextlib.suppress(EOFError):
        strings.append(_unpack(stream, "little"))
        for _ in range(int.from_bytes(stream.read(4), "little")):
            strings.append(_unpack(stream, "little"))
    return strings


def _parse_comment(comment: bytes) -> tuple[str, str]:
    name, equals, value = comment.decode(errors="replace").partition("=")
    return name.lower() if equals else "", value


def _parse_picture(block: bytes) -> tuple[str, bytes] | None:
    stream = io.BytesIO(block[4:])
    try:
        mime, _description, _dimensions = _unpack(stream), _unpack(stream), stream.read(16)
        return mime.decode("latin-1"), _unpack(stream)
    except EOFError:
        return None


def _pack(data: bytes, byteorder: Literal["little", "big"]) -> bytes:
    return len(data).to_bytes(4, byteorder) + data


def _unpack(stream: io.BytesIO, byteorder: Literal["little", "big"] = "big") -> bytes:
    """Read a 32-bit length, and then that many bytes."""
    length = int.from_bytes(prefix := stream.read(4), byteorder)
    if len(prefix) < 4 or len(data := stream.read(length)) < length:
        raise EOFError
    return data
