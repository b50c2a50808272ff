"""Writes audio with the tags of the file that it came from and, if asked, in its format."""

import contextlib
import os
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import soundfile

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from transforms import storage
from transforms.audio import copy_check, ffmpeg
from transforms.audio.channel_order import get_wav_order
from transforms.audio.clip import FileClip, Selection, SequentialFile
from transforms.audio.copy_check import Timing
from transforms.audio.encode import EncodeResult, Encoding, encode, publish_audio
from transforms.audio.misreading import find_misreading
from transforms.audio.remux import replace_audio_track
from transforms.audio.tags import convert_tags, copy_tags
from transforms.storage import file_cache
from transforms.storage.temporary import make_temporary_file

_BLOCK_FRAMES = 1 << 15
_SPHERE_BLOCK = 1024
_VORBIS_COMPRESSION_LEVEL = 0.4
_SAMPLE_FOR_SAMPLE = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW", "ALAC")
"""These subtypes cannot delay the sound, so their headers tell all that has to be checked."""
_MAX_BLOCK_S = 0.1  # ADPCM and GSM fill their last block
_LAYOUT_IN_CODEC_HEADER = ("CAF", "W64", "OGG")
"""The other formats have no channel layout, or one that is copied with the tags."""


def write_in_original_format(
    original: str,
    url: str,
    blocks: Iterable[Samples],
    encoding: Encoding,
    scratch: str | None = None,
) -> EncodeResult:
    """Write the blocks to `url` in the original's container and codec, with its tags.

    They pass through a WAV file of this `encoding`: the original's rate, channels and bit depth.
    Raise InputError, and write nothing, if the result would differ in its shape or its timing.
    """
    with contextlib.ExitStack() as stack:
        wav = stack.enter_context(make_temporary_file())
        with open(wav, "wb") as file:
            written = encode(blocks, encoding, file)
        local = stack.enter_context(file_cache.open_local_copy(original))
        draft = stack.enter_context(publish_audio(url, scratch))
        info = _read_writable_info(local)
        if _is_sphere(local):
            _write_sphere(local, wav, draft, info)
            _check_copy(local, wav, draft)
        elif info is None:
            replace_audio_track(local, original, wav, draft)
        else:
            try:
                _write_with_libsndfile(local, wav, draft, info)
            except InputError as error:
                if not ffmpeg.is_installed():
                    raise
                try:
                    replace_audio_track(local, original, wav, draft)
                except InputError:
                    raise error from None
    return written


def write_with_tags(
    original: str, url: str, blocks: Iterable[Samples], encoding: Encoding, original_rate: int
) -> EncodeResult:
    """Write the blocks as a WAV or FLAC file, with the original's tags and kpfcp's mark."""
    with make_temporary_file() as untagged:
        with open(untagged, "wb") as file:
            written = encode(blocks, encoding, file)
        with file_cache.open_local_copy(original) as local, publish_audio(url) as draft:
            convert_tags(local, untagged, draft, encoding.rate / original_rate)
    return written


def _read_writable_info(path: str) -> Any:
    """Return libsndfile's description of a file, or None unless it can also write the format."""
    try:
        info = soundfile.info(os.fsencode(path))
    except (soundfile.LibsndfileError, TypeError):
        return None
    if info.subtype in ("MPEG_LAYER_I", "MPEG_LAYER_II") or info.format == "RAW":
        return None
    with soundfile.SoundFile(os.fsencode(path)) as file:
        info.strings = file.copy_metadata()
        is_misread = file.format not in ("MP3", "FLAC") and find_misreading(path, file)
    return None if is_misread else info


def _write_with_libsndfile(original: str, wav: str, target: str, info: Any) -> None:
    with make_temporary_file() as untagged:
        _encode_like(wav, untagged, info, os.path.getsize(original))
        copy_tags(original, untagged, target)
    _check_copy(original, wav, target)


def _check_copy(original: str, wav: str, copy: str) -> None:
    """Raise CopyError unless a file that libsndfile wrote plays as `wav` does."""
    with SequentialFile(os.fsencode(copy)) as file:
        copy_check.check_shape(wav, clip := FileClip(file, b"", Selection()))
        if file.subtype.startswith(_SAMPLE_FOR_SAMPLE):
            timing, frame = Timing(clip.rate, 0, clip.frames - soundfile.info(wav).frames), 0
        else:
            timing = copy_check.measure_timing(wav, clip.blocks())
            frame = 0 if file.format in ("MP3", "OGG") else round(_MAX_BLOCK_S * clip.rate)
        may_lose_layout = clip.channels > 2 and file.format in _LAYOUT_IN_CODEC_HEADER
    if fault := timing.find_fault(frame):
        raise fault
    if may_lose_layout and ffmpeg.is_installed():
        probes = (ffmpeg.probe(path, "its channel layout is unknown") for path in (original, copy))
        copy_check.check_layout(*(ffmpeg.list_audio_tracks(probed)[0] for probed in probes))


def _encode_like(wav: str, target: str, info: Any, size: int) -> None:
    options = _choose_quality(info, size)
    audio_format = (info.samplerate, info.channels, info.subtype, info.endian, info.format)
    try:
        out = soundfile.SoundFile(target, "w", *audio_format, **options)
    except (soundfile.LibsndfileError, ValueError) as error:
        raise InputError(
            f"{info.subtype} in {info.format} cannot be written: use --format wav or flac"
        ) from error
    try:
        with out:
            if info.format == "CAF":  # the others' tags are copied afterwards
                for name, value in info.strings.items():
                    setattr(out, name, value)
            _copy_samples(wav, out)
    except soundfile.LibsndfileError as error:
        raise storage.StorageError(f"cannot write a temporary file: {error}") from error


def _copy_samples(wav: str, out: soundfile.SoundFile) -> None:
    is_integer = out.subtype not in ("FLOAT", "DOUBLE", "VORBIS", "OPUS", "MPEG_LAYER_III")
    codec_order = np.argsort(get_wav_order(out.subtype, out.channels))
    with soundfile.SoundFile(wav) as file:
        dtype = "int32" if is_integer else "float32"
        for block in file.blocks(_BLOCK_FRAMES, dtype=dtype, always_2d=True):
            if out.subtype in ("PCM_U8", "PCM_S8"):  # libsndfile would round down
                block = np.minimum(block, 2**31 - 1 - 2**23) + 2**23
            out.write(block.take(codec_order, axis=1))


def _choose_quality(info: Any, size: int) -> dict[str, Any]:
    """Return soundfile's options for about the bit rate of an original of `size` bytes.

    libsndfile maps its compression level linearly onto each codec's range of bit rates.
    """
    kbps = size / 125 / info.duration if 0 < info.frames < 1 << 40 else 0
    if info.subtype == "VORBIS":
        return {"compression_level": _VORBIS_COMPRESSION_LEVEL}
    if not kbps or info.subtype not in ("OPUS", "MPEG_LAYER_III"):
        return {}
    if info.subtype == "OPUS":
        return {"compression_level": float(np.clip((256 - kbps / info.channels) / 250, 0, 0.96))}
    rate = info.samplerate
    low, high = (32, 320) if rate >= 32_000 else (8, 160) if rate >= 16_000 else (8, 64)
    level = float(np.clip((high - kbps) / (high - low), 0, 0.99))
    # At a low constant rate, a frame has no room for the header that gives the exact length.
    return {"compression_level": level, "bitrate_mode": "AVERAGE"}


def _is_sphere(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(7) == b"NIST_1A"


def _write_sphere(original: str, wav: str, target: str, info: Any = None) -> None:
    """Write a SPHERE file with the original's fields. Shorten has no encoder, so becomes PCM."""
    with open(original, "rb") as file:
        fields = file.read(64 * _SPHERE_BLOCK).partition(b"end_head")[0].splitlines()[2:]
    with make_temporary_file() as untagged:
        new = soundfile.info(wav)
        coding = (info.subtype, info.endian) if info else (new.subtype, "LITTLE")
        with soundfile.SoundFile(
            untagged, "w", new.samplerate, new.channels, *coding, "NIST"
        ) as out:
            _copy_samples(wav, out)
        with open(untagged, "rb") as file, open(target, "wb") as copy:
            format_fields = file.read(_SPHERE_BLOCK).partition(b"end_head")[0].splitlines()[2:]
            kept = [x for x in fields if not re.match(rb"sample_|channel_count", x)]
            body = b"\n".join([*kept, *format_fields, b"end_head\n"])
            size = -(-(len(body) + 16) // _SPHERE_BLOCK) * _SPHERE_BLOCK
            copy.write((b"NIST_1A\n%7d\n" % size + body).ljust(size))
            while block := file.read(1 << 20):
                copy.write(block)
