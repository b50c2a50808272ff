"""The tags of WAV and AIFF files: INFO, BWF, cue points, and chunks of any other kind."""

from __future__ import annotations

import io
import struct
from typing import IO

from transforms.audio.chunks import Form, copy_range, size_of

Chunks = list[tuple[bytes, bytes]]

MARK_CHUNK = b"kpfc"

_FORMAT = (b"fmt ", b"fact", b"FVER", b"COMM")
_OF_THE_SAMPLES = (b"data", b"SSND", b"ds64", b"PEAK", b"levl", b"MD5 ", b"JUNK", b"PAD ", b"FLLR")
_IN_SAMPLES = (b"smpl", b"plst", b"MARK", b"INST")
_INFO = {
    b"INAM": "title",
    b"IART": "artist",
    b"IPRD": "album",
    b"ICMT": "comment",
    b"ICRD": "date",
    b"IGNR": "genre",
    b"ICOP": "copyright",
    b"ITRK": "tracknumber",
}
_AIFF = {b"NAME": "title", b"AUTH": "artist", b"ANNO": "comment"}
_BEXT = struct.Struct("<256s32s32s10s8sQ")
_BEXT_TEXTS = (
    "description",
    "originator",
    "originator_reference",
    "origination_date",
    "origination_time",
)
_BEXT_BYTES = 602
_CUE = struct.Struct("<II12sI")


def chunks_of(form: Form, ratio: float) -> Chunks:
    """All that still holds for new samples, at `ratio` times the rate."""
    dropped = (*_FORMAT, *_OF_THE_SAMPLES, MARK_CHUNK, *(_IN_SAMPLES if ratio != 1 else ()))
    whole = (chunk for chunk in form.chunks() if chunk.end <= size_of(form.file))
    chunks = [(chunk.name, form.read(chunk)) for chunk in whole if chunk.name not in dropped]
    return [(name, _rescaled(name, content, ratio)) for name, content in chunks]


def _rescaled(name: bytes, content: bytes, ratio: float) -> bytes:
    """The timecode and cue points count samples."""
    if ratio != 1 and name == b"bext" and len(content) >= _BEXT.size:
        *texts, samples = _BEXT.unpack_from(content)
        return _BEXT.pack(*texts, round(samples * ratio) % 2**64) + content[_BEXT.size :]
    if ratio != 1 and name == b"cue " and len(content) % _CUE.size == 4:
        return content[:4] + b"".join(
            _CUE.pack(number, round(at * ratio) % 2**32, place, round(offset * ratio) % 2**32)
            for number, at, place, offset in _CUE.iter_unpack(content[4:])
        )
    return content


def texts_of(form: Form) -> dict[str, list[str]]:
    found: dict[str, bytes] = {}
    for name, content in chunks_of(form, 1):
        if name == b"LIST" and content.startswith(b"INFO"):
            inner = Form(io.BytesIO(bytes(8) + content), 0, form.samples)
            found |= {_INFO[x.name]: inner.read(x) for x in inner.chunks() if x.name in _INFO}
        elif name == b"bext" and len(content) >= _BEXT.size:
            *texts, samples = _BEXT.unpack_from(content)
            found |= dict(zip(_BEXT_TEXTS, texts, strict=True))
            found["time_reference"] = b"%d" % samples
        elif name in _AIFF:
            found[_AIFF[name]] = content
    return {name: [text] for name, data in found.items() if (text := _decoded(data))}


def _decoded(data: bytes) -> str:
    data = data.partition(b"\0")[0]
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def chunks_for(texts: dict[str, list[str]]) -> Chunks:
    """For a WAV."""
    data = {name: "; ".join(values).encode(errors="replace") for name, values in texts.items()}
    wav, chunks = Form(io.BytesIO(), 0, b"data"), []
    if info := [wav.pack(key, data[name] + b"\0") for key, name in _INFO.items() if name in data]:
        chunks.append((b"LIST", b"".join([b"INFO", *info])))
    if (samples := data.get("time_reference", b"")).isdigit():
        bext = _BEXT.pack(*(data.get(name, b"") for name in _BEXT_TEXTS), int(samples) % 2**64)
        chunks.append((b"bext", bext.ljust(_BEXT_BYTES, b"\0")))
    return chunks


def write(plain: Form, chunks: Chunks, target: IO[bytes], like: Form | None) -> None:
    """The samples of `plain`, and these chunks. The speakers' places stay those of `like`."""
    samples = plain.find(plain.samples)
    assert samples is not None
    own = {chunk.name: plain.read(chunk) for chunk in plain.chunks() if chunk.name in _FORMAT}
    if like and (fmt := like.find(b"fmt ")) and _same_samples(like.read(fmt), own[b"fmt "]):
        own[b"fmt "] = like.read(fmt)
    early = [*own.items(), *(chunk for chunk in chunks if chunk[0].lower() != b"id3 ")]
    before = b"".join(plain.pack(*chunk) for chunk in early)
    after = bytes(samples.size % 2) + b"".join(plain.pack(*x) for x in chunks if x not in early)
    target.write(plain.header(before, samples.size, len(after)))
    copy_range(plain.file, samples.start, samples.end, target)
    target.write(after)


def _same_samples(theirs: bytes, ours: bytes) -> bool:
    """Whether an extensible `fmt ` chunk says all that ours does, and perhaps more."""
    kinds = [x[24:26] if x[:2] == b"\xfe\xff" else x[:2] for x in (theirs, ours)]
    return len(theirs) == 40 and kinds[0] == kinds[1] and theirs[2:16] == ours[2:16]
