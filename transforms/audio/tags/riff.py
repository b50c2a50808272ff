"""The tags of WAV and AIFF files: INFO, BWF, cue points, and chunks of any other kind."""

import io
import struct
from typing import IO

from transforms.audio.chunks import Form, copy_range, get_size
from transforms.audio.tags.fields import Tags

Chunks = list[tuple[bytes, bytes]]

MARK_CHUNK = b"kpfc"

_FORMAT_CHUNKS = (b"fmt ", b"fact", b"FVER", b"COMM")
_STALE_CHUNKS = (b"data", b"SSND", b"ds64", b"PEAK", b"levl", b"MD5 ", b"JUNK", b"PAD ", b"FLLR")
_RATE_DEPENDENT_CHUNKS = (b"smpl", b"plst", b"MARK", b"INST")
_INFO_FIELDS = {
    b"INAM": "title",
    b"IART": "artist",
    b"IPRD": "album",
    b"ICMT": "comment",
    b"ICRD": "date",
    b"IGNR": "genre",
    b"ICOP": "copyright",
    b"ITRK": "tracknumber",
}
_AIFF_FIELDS = {b"NAME": "title", b"AUTH": "artist", b"ANNO": "comment"}
_BEXT = struct.Struct("<256s32s32s10s8sQ")
_BEXT_FIELDS = (
    "description",
    "originator",
    "originator_reference",
    "origination_date",
    "origination_time",
)
_BEXT_BYTES = 602
_CUE = struct.Struct("<II12sI")


def read_chunks(form: Form, rate_ratio: float) -> Chunks:
    """Return the chunks that are still true of new samples at `rate_ratio` times the rate."""
    dropped = (
        *_FORMAT_CHUNKS,
        *_STALE_CHUNKS,
        MARK_CHUNK,
        *(_RATE_DEPENDENT_CHUNKS if rate_ratio != 1 else ()),
    )
    complete = (chunk for chunk in form.list_chunks() if chunk.end <= get_size(form.file))
    chunks = [(chunk.name, form.read(chunk)) for chunk in complete if chunk.name not in dropped]
    return [(name, _rescale(name, content, rate_ratio)) for name, content in chunks]


def _rescale(name: bytes, content: bytes, rate_ratio: float) -> bytes:
    """Convert the timecode or the cue points, which count samples, to the new sample rate."""
    if rate_ratio != 1 and name == b"bext" and len(content) >= _BEXT.size:
        *texts, samples = _BEXT.unpack_from(content)
        return _BEXT.pack(*texts, round(samples * rate_ratio) % 2**64) + content[_BEXT.size :]
    if rate_ratio != 1 and name == b"cue " and len(content) % _CUE.size == 4:
        return content[:4] + b"".join(
            _CUE.pack(
                number,
                round(position * rate_ratio) % 2**32,
                where,
                round(offset * rate_ratio) % 2**32,
            )
            for number, position, where, offset in _CUE.iter_unpack(content[4:])
        )
    return content


def read_tags(file: IO[bytes]) -> Tags:
    """Return a WAV or AIFF file's own text fields. A file of another format has none."""
    if not (form := Form.detect(file)):
        return Tags()
    fields: dict[str, bytes] = {}
    for name, content in read_chunks(form, 1):
        if name == b"LIST" and content.startswith(b"INFO"):
            inner = Form(io.BytesIO(bytes(8) + content), 0, form.samples_chunk)
            fields |= {
                _INFO_FIELDS[x.name]: inner.read(x)
                for x in inner.list_chunks()
                if x.name in _INFO_FIELDS
            }
        elif name == b"bext" and len(content) >= _BEXT.size:
            *texts, samples = _BEXT.unpack_from(content)
            fields |= dict(zip(_BEXT_FIELDS, texts, strict=True))
            fields["time_reference"] = b"%d" % samples
        elif name in _AIFF_FIELDS:
            fields[_AIFF_FIELDS[name]] = content
    return Tags({name: [text] for name, data in fields.items() if (text := _decode_text(data))})


def _decode_text(data: bytes) -> str:
    data = data.partition(b"\0")[0]
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def build_chunks(texts: dict[str, list[str]]) -> Chunks:
    """Return the INFO and BWF chunks that hold these text fields in a WAV file."""
    data = {name: "; ".join(values).encode(errors="replace") for name, values in texts.items()}
    wav, chunks = Form(io.BytesIO(), 0, b"data"), []
    if info := [
        wav.pack(key, data[name] + b"\0") for key, name in _INFO_FIELDS.items() if name in data
    ]:
        chunks.append((b"LIST", b"".join([b"INFO", *info])))
    if (samples := data.get("time_reference", b"")).isdigit():
        bext = _BEXT.pack(*(data.get(name, b"") for name in _BEXT_FIELDS), int(samples) % 2**64)
        chunks.append((b"bext", bext.ljust(_BEXT_BYTES, b"\0")))
    return chunks


def write(untagged: Form, chunks: Chunks, target: IO[bytes], original: Form | None) -> None:
    """Write the samples of `untagged` with these chunks, and the original's channel layout."""
    samples = untagged.find(untagged.samples_chunk)
    assert samples is not None
    formats = {
        chunk.name: untagged.read(chunk)
        for chunk in untagged.list_chunks()
        if chunk.name in _FORMAT_CHUNKS
    }
    if (
        original
        and (fmt := original.find(b"fmt "))
        and _extends_format(original.read(fmt), formats[b"fmt "])
    ):
        formats[b"fmt "] = original.read(fmt)
    leading = [*formats.items(), *(chunk for chunk in chunks if chunk[0].lower() != b"id3 ")]
    before = b"".join(untagged.pack(*chunk) for chunk in leading)
    after = bytes(samples.size % 2) + b"".join(
        untagged.pack(*x) for x in chunks if x not in leading
    )
    target.write(untagged.build_header(before, samples.size, len(after)))
    copy_range(untagged.file, samples.start, samples.end, target)
    target.write(after)


def _extends_format(old: bytes, new: bytes) -> bool:
    """Return whether the `fmt ` chunk `old` is the extensible form of `new`."""
    codecs = [x[24:26] if x[:2] == b"\xfe\xff" else x[:2] for x in (old, new)]
    return len(old) == 40 and codecs[0] == codecs[1] and old[2:16] == new[2:16]
