"""Recognises the files that libsndfile opens, but does not read as a player does."""

import contextlib
import functools
import io
import re
from collections.abc import Callable
from typing import IO

import soundfile

from transforms.audio import ffmpeg, mp3, ogg_timing
from transforms.audio.chunks import get_size, read_at, stat_version
from transforms.audio.clip import UNKNOWN_FRAMES, SequentialFile
from transforms.audio.structure import ID3V1_BYTES, is_flac_excerpt, skip_id3v2

_Test = Callable[[IO[bytes]], bool]
_W64_EXTENSIBLE = re.compile(rb"(?s)fmt .{20}\xfe\xff.{22}(?!\x01\x00)")


def find_misreading(source: str | bytes, file: soundfile.SoundFile) -> str | None:
    """Say what the open `file` is, if it needs ffmpeg. `source` is its path or its bytes."""
    if file.format == "MP3":
        if _test(_exceeds_guessed_length, source):
            return "an MP3 of variable bit rate, with no length in its header"
    elif file.format == "OGG":
        if _test(ogg_timing.needs_player, source):
            return "an Ogg file with gaps or several streams"
    elif file.format == "FLAC":
        if file.frames < UNKNOWN_FRAMES and _test(is_flac_excerpt, source):
            return "a part of a FLAC stream, with the length of the whole in its header"
    elif file.format == "W64":
        if _test(_is_extensible_w64, source):
            return "a Wave64 file whose extensible header it misreads"
    elif is_doubtful(file) and ffmpeg.is_installed():
        return f"{file.subtype} in {file.format}"
    return None


def is_doubtful(file: soundfile.SoundFile) -> bool:
    """Return whether libsndfile guesses the length of MP3 in WAV, or ignores VOC's blocks."""
    return bool(file.format == "VOC" or (file.subtype.startswith("MPEG") and file.format != "MP3"))


def _is_extensible_w64(file: IO[bytes]) -> bool:
    """Return whether a Wave64 header hides float or another coding, which is taken for integers."""
    return bool(_W64_EXTENSIBLE.search(read_at(file, 0, 256)))


def _test(test: _Test, source: str | bytes) -> bool:
    if isinstance(source, bytes):
        return test(io.BytesIO(source))
    return _test_file(test, source, stat_version(source))


@functools.lru_cache(maxsize=2)  # for a recording's next segment, since a test may read it all
def _test_file(test: _Test, path: str, version: object) -> bool:
    with open(path, "rb") as file:
        return test(file)


def _exceeds_guessed_length(raw: IO[bytes]) -> bool:
    """Return whether an MP3 is longer than libsndfile guesses from its first frame."""
    if mp3.has_frame_count(read_at(raw, skip_id3v2(raw), 64)):
        return False
    raw.seek(0)
    with SequentialFile(raw) as file:
        with contextlib.suppress(soundfile.LibsndfileError):
            file.seek(max(file.frames - 1, 0))
            file.read(1)
        return raw.tell() < get_size(raw) - ID3V1_BYTES
