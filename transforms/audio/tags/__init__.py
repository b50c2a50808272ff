"""Carries a recording's tags and pictures over to its dereverberated copy.

Within one format, tags are copied as bytes. Between formats, they are converted through `Tags`.
A damaged tag is never a reason to lose the audio: every reader returns what it could read.
"""

from typing import IO

from transforms.audio.chunks import Form, copy_range, get_size
from transforms.audio.structure import skip_id3v2
from transforms.audio.tags import asf, flac, id3, mp4, ogg, riff
from transforms.audio.tags.fields import Tags
from transforms.storage.ranges import open_file

MARK = "Dereverberated by kpfcp"
"""This text identifies a file that kpfcp wrote, and so may overwrite."""

_MARK_FIELD = "kpfcp"
_NOT_FOR_ID3 = (_MARK_FIELD, "comment", "encoder", "\xa9too", "time_reference")


def copy_tags(original: str, untagged: str, target: str) -> None:
    """Write `untagged` to `target` with the tags of `original`, a file of the same format."""
    with open(original, "rb") as old, open(untagged, "rb") as new, open(target, "wb") as out:
        if form := Form.detect(new):
            _write_chunked(old, form, out, 1.0, [])
            return
        # ID3 and APE tags are put around files of many formats.
        leading, trailing = id3.read_leading_tag(old), id3.read_trailing_tags(old)
        out.write(leading)
        if flac.is_flac(new):
            flac.write(old, new, out, Tags())
        elif container := next((x for x in (ogg, mp4, asf) if x.matches(old)), None):
            container.copy_tags(old, new, out)
        else:  # the original's tags replace any that the encoder wrote
            start = skip_id3v2(new) if leading else 0
            end = get_size(new) - (len(id3.read_trailing_tags(new)) if trailing else 0)
            copy_range(new, start, end, out)
        out.write(trailing)


def convert_tags(original: str, untagged: str, target: str, rate_ratio: float) -> None:
    """Write `untagged`, a WAV or FLAC file, to `target` with the tags of `original` and `MARK`.

    `rate_ratio` is the new sample rate divided by the old.
    """
    with open(original, "rb") as old, open(untagged, "rb") as new, open(target, "wb") as out:
        if form := Form.detect(new):
            _write_chunked(old, form, out, rate_ratio, [(riff.MARK_CHUNK, MARK.encode())])
            return
        tags, copied = read_tags(old, rate_ratio), flac.read_tags(old)
        texts = {name: x for name, x in tags.texts.items() if x != copied.texts.get(name)}
        pictures = [picture for picture in tags.pictures if picture not in copied.pictures]
        flac.write(old, new, out, Tags(texts | {_MARK_FIELD: [MARK]}, pictures))


def is_marked(url: str) -> bool:
    """Return whether the file carries `MARK`."""
    with open_file(url) as file:
        if (form := Form.detect(file)) and form.find(riff.MARK_CHUNK):
            return True
        texts = read_tags(file).texts
    return MARK in texts.get(_MARK_FIELD, []) + texts.get("comment", [])


def read_tags(file: IO[bytes], rate_ratio: float = 1.0) -> Tags:
    """Read a file's tags of every kind. Its timecode is multiplied by `rate_ratio`."""
    tags = Tags()
    for container in (riff, flac, ogg, mp4):
        tags.add(container.read_tags(file))
    tags.add(id3.parse_v2(_read_id3v2(file)))
    tags.add(id3.parse_v1(id3.read_trailing_tags(file)))
    if (samples := "".join(tags.texts.get("time_reference", []))).isdecimal():
        tags.texts["time_reference"] = [str(round(int(samples[:20]) * rate_ratio))]
    return tags


def _read_id3v2(file: IO[bytes]) -> bytes:
    if (form := Form.detect(file)) and (chunk := form.find(b"id3 ") or form.find(b"ID3 ")):
        return form.read(chunk)
    return id3.read_leading_tag(file)


def _write_chunked(
    original: IO[bytes], untagged: Form, out: IO[bytes], rate_ratio: float, extra: riff.Chunks
) -> None:
    form = Form.detect(original)
    if form and form.samples_chunk == untagged.samples_chunk:
        riff.write(untagged, riff.read_chunks(form, rate_ratio) + extra, out, original=form)
        return
    # Another container's tags go into INFO and BWF chunks where they fit, and into ID3 as well.
    tags, id3v2 = read_tags(original, rate_ratio), _read_id3v2(original)
    if not id3.split_frames(id3v2):
        texts = {name: x for name, x in tags.texts.items() if name not in _NOT_FOR_ID3}
        id3v2 = id3.build_v2(Tags(texts, tags.pictures))
    chunks = riff.build_chunks(tags.texts) + ([(b"id3 ", id3v2)] if id3v2 else [])
    riff.write(untagged, chunks + extra, out, original=None)
