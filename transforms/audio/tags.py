"""Carrying a recording's tags over to its dry copy."""

from __future__ import annotations

import contextlib
import io
from dataclasses import dataclass, field
from typing import IO, Any

import mutagen
from mutagen import flac, id3

from transforms.audio import riff_tags
from transforms.audio.chunks import Form, copy_range, read_at, size_of
from transforms.storage.ranges import open_file

MARK = "Dereverberated by kpfcp"
"""Tells a file that kpfcp wrote, and so may replace."""

_MARK_KEY = "kpfcp"
_FRAMES = {
    "TIT2": "title",
    "TPE1": "artist",
    "TPE2": "albumartist",
    "TALB": "album",
    "TDRC": "date",
    "TCON": "genre",
    "TRCK": "tracknumber",
    "TPOS": "discnumber",
    "TCOM": "composer",
    "TCOP": "copyright",
    "TLAN": "language",
}
_ATOMS = {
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


@dataclass
class Tags:
    """What can pass between containers."""

    texts: dict[str, list[str]] = field(default_factory=dict)
    """By the names of Vorbis comments."""
    pictures: list[tuple[str, bytes]] = field(default_factory=list)
    """Each with its MIME type."""


def copy_tagged(original: str, plain: str, target: str, ratio: float, *, mark: bool) -> None:
    """Write `plain`, with the tags of `original`. `ratio` is the new rate over the old."""
    with open(original, "rb") as old, open(plain, "rb") as new, open(target, "w+b") as out:
        theirs, ours = Form.at(old), Form.at(new)
        if ours:
            alike = theirs is not None and theirs.samples == ours.samples
            chunks = riff_tags.chunks_of(theirs, ratio) if theirs and alike else _chunks(old, ratio)
            marks = [(riff_tags.MARK_CHUNK, MARK.encode())] * mark
            riff_tags.write(ours, [*chunks, *marks], out, like=theirs if alike else None)
        else:
            copy_range(new, 0, size_of(new), out)
            _retag(out, old, ratio, mark)


def is_marked(url: str) -> bool:
    with open_file(url) as file:
        if (form := Form.at(file)) and form.find(riff_tags.MARK_CHUNK):
            return True
        texts = read_tags(file).texts
    return MARK in texts.get(_MARK_KEY, []) + texts.get("comment", [])


def _load(file: IO[bytes]) -> Any:
    """Tags that are damaged are no reason to lose the audio."""
    file.seek(0)
    with contextlib.suppress(mutagen.MutagenError, OverflowError):  # from an MP4 box's size
        return mutagen.File(_Nameless(file))
    return None


class _Nameless:
    """So that mutagen goes by the content alone."""

    def __init__(self, file: IO[bytes]) -> None:
        self.read, self.seek, self.tell = file.read, file.seek, file.tell


def read_tags(file: IO[bytes], ratio: float = 1.0) -> Tags:
    form, loaded = Form.at(file), _load(file)
    tags = Tags(riff_tags.texts_of(form) if form else {})
    own = getattr(loaded, "tags", None) or _id3_of(file) or {}
    if isinstance(own, id3.ID3):
        for frame in own.values():
            name = {"COMM": "comment", "TXXX": getattr(frame, "desc", "").lower()} | _FRAMES
            if name.get(frame.FrameID):
                tags.texts.setdefault(name[frame.FrameID], list(map(str, frame.text)))
        tags.pictures = [(frame.mime, frame.data) for frame in own.getall("APIC")]
    else:
        for key, values in own.items():
            if isinstance(values, list) and all(isinstance(x, str) for x in values):
                tags.texts[_ATOMS.get(key, key.lower())] = values
        tags.pictures = [(x.mime, x.data) for x in getattr(loaded, "pictures", [])]
    if (samples := "".join(tags.texts.get("time_reference", []))).isdecimal():
        tags.texts["time_reference"] = [str(round(int(samples[:20]) * ratio))]
    return tags


def _id3_of(file: IO[bytes]) -> id3.ID3 | None:
    file.seek(0)
    with contextlib.suppress(mutagen.MutagenError):
        return id3.ID3(_Nameless(file))
    return None


def _chunks(original: IO[bytes], ratio: float) -> list[tuple[bytes, bytes]]:
    """Another container's tags, for a WAV: INFO and BWF hold what they can, and ID3 the rest."""
    tags, frames = read_tags(original, ratio), _id3_of(original) or id3.ID3()
    if not frames:
        by_name = {name: frame for frame, name in _FRAMES.items()}
        for name, values in tags.texts.items():
            if name in by_name:
                frames.add(id3.Frames[by_name[name]](encoding=3, text=values))
            elif name not in (_MARK_KEY, "comment", "encoder", "\xa9too", "time_reference"):
                frames.add(id3.TXXX(encoding=3, desc=name, text=values))
        for index, (mime, data) in enumerate(tags.pictures):
            frames.add(id3.APIC(encoding=3, mime=mime, desc=str(index or ""), data=data))
    chunks = riff_tags.chunks_for(tags.texts)
    if frames:
        frames.save(packed := io.BytesIO(), v1=0, padding=lambda _: 0)
        chunks.append((b"id3 ", packed.getvalue()))
    return chunks


def _retag(out: IO[bytes], original: IO[bytes], ratio: float, mark: bool) -> None:
    theirs = _load(original)
    out.seek(0)
    try:
        ours = mutagen.File(out)
    except mutagen.MutagenError:
        return
    if isinstance(ours, flac.FLAC):
        _retag_flac(ours, theirs, read_tags(original, ratio), mark)
    elif type(ours) is type(theirs) and getattr(theirs, "tags", None):
        ours.tags = theirs.tags
    elif frames := read_at(original, 0, 3) == b"ID3" and _id3_of(original):
        out.seek(0)
        frames.save(out)
        return
    else:
        return
    out.seek(0)
    ours.save(out)


def _retag_flac(ours: Any, theirs: Any, tags: Tags, mark: bool) -> None:
    if ours.tags is None:
        ours.add_tags()
    if isinstance(theirs, flac.FLAC):  # with its own spelling and order
        ours.tags.extend(list(theirs.tags or ()))
        ours.metadata_blocks += theirs.pictures
        tags = Tags({k: v for k, v in tags.texts.items() if k == "time_reference"})  # rescaled
    for name, values in (tags.texts | ({_MARK_KEY: [MARK]} if mark else {})).items():
        with contextlib.suppress(ValueError):  # a name that Vorbis comments cannot have
            ours[name] = values
    for mime, data in tags.pictures:
        picture = flac.Picture()
        picture.type, picture.mime, picture.data = id3.PictureType.COVER_FRONT, mime, data
        ours.add_picture(picture)
