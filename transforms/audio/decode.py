"""The one place where audio is read: any format, in blocks, trusting no header."""

from __future__ import annotations

import abc
import contextlib
import functools
import io
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import soundfile

from kpfcp_core.arrays import Samples
from kpfcp_core.checks import as_float, check_channels, check_rate
from kpfcp_core.errors import InputError
from transforms import storage
from transforms.audio import ffmpeg, remote
from transforms.audio.chunks import copy_range, read_at
from transforms.audio.foreign import identify
from transforms.audio.structure import Part, after_id3, find_parts
from transforms.storage import copies
from transforms.storage.temporary import temporary_path

_BLOCK = 1 << 16
_UNKNOWN_FRAMES = 1 << 62
_STREAMED_SIZE = 0x7F000000  # writers to a pipe put a size near 2^31 or 2^32 in the header
_ID3V1_BYTES = 128
_END_SLACK_S = 0.1  # lists round their durations
_UNFINISHED = "The header was never finished, so all that follows it was read"
_JOINED = "Several files had been joined into one, and all were read"
_DEPTHS = {
    "PCM_24": "PCM_24",
    "ALAC_20": "PCM_24",
    "ALAC_24": "PCM_24",
    "PCM_32": "PCM_32",
    "FLOAT": "FLOAT",
    "DOUBLE": "FLOAT",
}


class _Sequential(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Otherwise soundfile seeks after every read, which makes an MP3 decoder stutter."""
        return False


@dataclass(frozen=True)
class Selection:
    """The part of a file to read."""

    start_s: float | None = None
    duration_s: float | None = None
    channel: int | None = None


class Clip(abc.ABC):
    """An open recording, or the selected part of it."""

    rate: int
    channels: int
    depth: str
    frames: int
    counted: bool
    """Whether `frames` is exact."""
    note: str | None = None
    """What a user should know of how it was read."""

    @property
    def seconds(self) -> float | None:
        """What the header claims, if it says."""
        return self.frames / self.rate if self.frames < _UNKNOWN_FRAMES // 2 else None

    @abc.abstractmethod
    def blocks(self) -> Iterator[Samples]:
        """Float32 (samples, channels). Raises InputError where the file turns out to be broken."""

    def beginning(self, seconds: float) -> Samples:
        self.frames = min(self.frames, round(seconds * self.rate))
        self.counted = False
        return np.concatenate(list(self.blocks()))

    def read(self, limit_s: float) -> Samples:
        parts, count = [], 0
        for block in self.blocks():
            parts.append(block)
            count += block.size
            if count > limit_s * self.rate:
                raise InputError(
                    f"longer than the {limit_s / 60:g} minutes, over all channels, that this job "
                    "holds in memory: cut it with a list's start and duration columns"
                )
        return np.concatenate(parts)


class _FileClip(Clip):
    def __init__(self, file: soundfile.SoundFile, head: bytes, selection: Selection) -> None:
        self._file, self._channel = file, selection.channel
        self.rate = check_rate(file.samplerate)
        if self._channel is not None and self._channel >= file.channels:
            raise InputError(f"no channel {self._channel}: it has {file.channels}, counted from 0")
        self.channels = check_channels(file.channels) if self._channel is None else 1
        self.depth = _DEPTHS.get(file.subtype, "PCM_16")
        _check_header(file, head)
        self._start = round((selection.start_s or 0) * self.rate)
        if not file.frames:
            raise InputError("it holds no samples")
        if self._start >= file.frames:
            raise InputError(f"the segment starts after the end, at {file.frames / self.rate:g} s")
        self.frames = file.frames - self._start
        if selection.duration_s is not None:
            wanted = max(round(selection.duration_s * self.rate), 1)
            if wanted > self.frames + _END_SLACK_S * self.rate:
                raise InputError(f"the segment runs past the end, at {file.frames / self.rate:g} s")
            self.frames = min(self.frames, wanted)
        guessed = file.format == "MP3" and not _has_frame_count(head)
        self.counted = file.frames < _UNKNOWN_FRAMES and not guessed

    def blocks(self) -> Iterator[Samples]:
        done, broken = 0, False
        try:
            if self._start:
                self._file.seek(self._start)
            while done < self.frames:
                block = self._file.read(min(_BLOCK, self.frames - done), "float32", always_2d=True)
                if not len(block):
                    break
                done += len(block)
                yield as_float(block if self._channel is None else block[:, [self._channel]])
        except soundfile.LibsndfileError:
            broken = True
        if broken or (self.counted and done < self.frames):
            claim = f" of the {self.seconds:.2f} s in its header" if self.seconds else ""
            raise InputError(
                f"truncated or corrupt: it breaks off at {done / self.rate:.2f} s{claim}"
            )
        if not done:
            raise InputError("it holds no samples")


@contextlib.contextmanager
def open_clip(source: str | bytes, selection: Selection) -> Iterator[Clip]:
    """Open a path, a URL, or a file's bytes. The content decides the format, not the name."""
    is_segment = selection.start_s is not None or selection.duration_s is not None
    if is_segment and isinstance(source, str) and not storage.is_local(source):
        with _remote_segment(source, selection) as segment:
            if segment:
                yield segment
                return
    with contextlib.ExitStack() as stack:
        try:
            local = (
                source if isinstance(source, bytes) else stack.enter_context(copies.local(source))
            )
            head, parts = _head(local), _parts(local)
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read it: {storage.describe(error)}") from error
        if not head:
            raise InputError("the file is empty")
        if parts:
            fill = functools.partial(_join, local, parts)
            local = stack.enter_context(copies.copy("join", local, fill))
        clip = stack.enter_context(_decoding(local, head, selection))
        if parts:
            clip.note = _JOINED if len(parts) > 1 else _UNFINISHED
        yield clip


@contextlib.contextmanager
def _remote_segment(url: str, selection: Selection) -> Iterator[Clip | None]:
    """None if only the whole file can tell what the segment is, or what is wrong with it."""
    with contextlib.ExitStack() as stack:
        clip = None
        with contextlib.suppress(InputError, FileNotFoundError, soundfile.LibsndfileError):
            raw = stack.enter_context(remote.by_ranges(url))
            is_plain = remote.is_known_plain(raw)
            if is_plain or (selection.duration_s and remote.begins_plain(raw)):
                head = read_at(raw, 0, 2048)
                raw.seek(0)
                file = stack.enter_context(_Sequential(raw))
                end = ((selection.start_s or 0) + (selection.duration_s or 0)) * file.samplerate
                if is_plain or round(end) <= file.frames < _UNKNOWN_FRAMES:
                    clip = _FileClip(file, head, selection)
        yield clip


@contextlib.contextmanager
def _decoding(source: str | bytes, head: bytes, selection: Selection) -> Iterator[Clip]:
    with contextlib.ExitStack() as stack:
        file, note = _open(source, head), None
        if isinstance(file, str):
            if kind := identify(head):
                raise InputError(f"it is not audio, but {kind}")
            path, note = stack.enter_context(_transcoded(source, file))
            file = _Sequential(path)
        clip = _FileClip(stack.enter_context(file), head, selection)
        clip.note = note
        yield clip


def _parts(source: str | bytes) -> list[Part]:
    if isinstance(source, bytes):
        return find_parts(io.BytesIO(source))
    return _parts_of_file(source, _version(source))


@functools.lru_cache(maxsize=2)  # for a recording's next segment
def _parts_of_file(path: str, version: object) -> list[Part]:
    with open(path, "rb") as file:
        return find_parts(file)


@functools.lru_cache(maxsize=2)
def _sound_tracks(path: str, version: object, cause: str) -> list[dict[str, Any]]:
    return ffmpeg.sound_tracks(ffmpeg.probe(path, cause))


def _version(path: str) -> object:
    found = os.stat(path)
    return found.st_ino, found.st_size, found.st_ctime_ns


def _join(source: str | bytes, parts: list[Part], target: str) -> None:
    """Decode the parts into one file."""
    out = None
    try:
        with contextlib.ExitStack() as stack:
            for clip in _each_part(source, parts):
                shape = (clip.rate, clip.channels)
                if out is None:
                    out = soundfile.SoundFile(target, "w", *shape, clip.depth, format="RF64")
                    stack.enter_context(out)
                if shape != (out.samplerate, out.channels):
                    raise InputError("it is files of different rates or channels, joined")
                for block in clip.blocks():
                    out.write(block)
    except soundfile.LibsndfileError as error:
        raise storage.StorageError(f"cannot write a temporary file: {error}") from error


def _each_part(source: str | bytes, parts: list[Part]) -> Iterator[Clip]:
    for part in parts:
        with _raw(source) as raw, temporary_path() as path, open(path, "wb") as piece:
            piece.write(part.header)
            copy_range(raw, part.start, part.end, piece)
            piece.flush()
            with _decoding(path, _head(path), Selection()) as clip:
                yield clip


@contextlib.contextmanager
def _transcoded(source: str | bytes, cause: str) -> Iterator[tuple[str, str | None]]:
    """The first sound track as WAV, and a note if there are others."""
    ffmpeg.require(cause)
    with contextlib.ExitStack() as stack:
        path = source
        if isinstance(path, bytes):
            Path(held := stack.enter_context(temporary_path())).write_bytes(path)
            path = held
        first, *others = _sound_tracks(path, _version(path), cause)
        fill = functools.partial(ffmpeg.transcode, path, track=first)
        note = f"Only the first of {len(others) + 1} sound tracks was used" if others else None
        yield stack.enter_context(copies.copy("transcode", source, fill)), note


def _open(source: str | bytes, head: bytes) -> soundfile.SoundFile | str:
    """The file, or why libsndfile will not do."""
    try:
        file = _Sequential(io.BytesIO(source) if isinstance(source, bytes) else os.fsencode(source))
        if file.format == "MP3" and not _has_frame_count(head) and _goes_on(source):
            file.close()
            return "an MP3 of variable bit rate, with no length in its header"
    except (soundfile.LibsndfileError, TypeError) as error:
        return str(getattr(error, "error_string", "it has no header")).rstrip(".")
    return file


def _goes_on(mp3: str | bytes) -> bool:
    """libsndfile guesses a length from the first frame, and would stop there, losing the rest."""
    with _raw(mp3) as raw, _Sequential(raw) as file:
        with contextlib.suppress(soundfile.LibsndfileError):
            file.seek(max(file.frames - 1, 0))
            file.read(1)
        return raw.tell() < raw.seek(0, os.SEEK_END) - _ID3V1_BYTES


def _raw(source: str | bytes) -> IO[bytes]:
    return io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb")


def _head(source: str | bytes) -> bytes:
    """The first bytes, after any ID3 tag."""
    with _raw(source) as file:
        return read_at(file, after_id3(file), 2048) or read_at(file, 0, 2048)


def _has_frame_count(mp3_head: bytes) -> bool:
    return any(tag in mp3_head[:64] for tag in (b"Xing", b"Info"))


def _check_header(file: soundfile.SoundFile, head: bytes) -> None:
    """libsndfile reads what there is of a file that was cut short, and only logs the fact."""
    log = file.extra_info
    short = re.search(r"(?:data|SSND|Data Size|riff|Riff size) *: (\d+) \(should be (\d+)\)", log)
    sphere = re.search(rb"sample_count -i (\d+)", head) if file.format == "NIST" else None
    if short and int(short[2]) + 8 < int(short[1]) and not _is_placeholder(int(short[1])):
        raise InputError(f"truncated: its header promises {short[1]} bytes, and it has {short[2]}")
    if sphere and file.frames * file.channels < int(sphere[1]) > file.frames:
        raise InputError(f"truncated: {file.frames} of the {int(sphere[1])} samples in its header")


def _is_placeholder(size: int) -> bool:
    return any(0 <= near - size <= 1 << 16 for near in (_STREAMED_SIZE + 8, 1 << 31, 1 << 32))
