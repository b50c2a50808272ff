"""Opens audio of any format: with libsndfile or ffmpeg, locally or by range requests."""

import contextlib
import functools
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import soundfile

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.audio import ffmpeg, mp3, remote
from transforms.audio.chunks import copy_range, read_at
from transforms.audio.clip import UNKNOWN_FRAMES, Clip, FileClip, Selection, SequentialFile
from transforms.audio.non_audio import identify_non_audio
from transforms.audio.structure import ID3V1_BYTES, JoinedPart, find_parts, skip_id3v2
from transforms.storage import file_cache
from transforms.storage.temporary import make_temporary_file

_UNFINISHED_NOTE = "The header was never finished, so all that follows it was read"
_JOINED_NOTE = "Several files had been joined into one, and all were read"


@contextlib.contextmanager
def open_clip(source: str | bytes, selection: Selection) -> Iterator[Clip]:
    """Open a path, a URL, or a file's bytes. The content decides the format, not the name."""
    is_segment = selection.start_s is not None or selection.duration_s is not None
    if is_segment and isinstance(source, str) and not storage.is_local(source):
        with _open_remote_segment(source, selection) as segment:
            if segment:
                yield segment
                return
    with contextlib.ExitStack() as stack:
        try:
            local = (
                source
                if isinstance(source, bytes)
                else stack.enter_context(file_cache.open_local_copy(source))
            )
            head, parts = _read_head(local), _find_parts_cached(local)
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read it: {storage.error_text(error)}") from error
        if not head:
            raise InputError("the file is empty")
        if parts:
            write_copy = functools.partial(_join_parts, local, parts)
            local = stack.enter_context(file_cache.open_cached_copy("join", local, write_copy))
        clip = stack.enter_context(_open_local(local, head, selection))
        if parts:
            clip.note = _JOINED_NOTE if len(parts) > 1 else _UNFINISHED_NOTE
        yield clip


@contextlib.contextmanager
def _open_remote_segment(url: str, selection: Selection) -> Iterator[Clip | None]:
    """Open a segment by range requests. Yield None if the whole file must be downloaded."""
    with contextlib.ExitStack() as stack:
        clip = None
        with contextlib.suppress(InputError, FileNotFoundError, soundfile.LibsndfileError):
            raw = stack.enter_context(remote.open_by_ranges(url))
            is_single = remote.is_single_file(raw)
            if is_single or (selection.duration_s and remote.has_reliable_length(raw)):
                head = read_at(raw, 0, 2048)
                raw.seek(0)
                file = stack.enter_context(SequentialFile(raw))
                end = ((selection.start_s or 0) + (selection.duration_s or 0)) * file.samplerate
                if is_single or round(end) <= file.frames < UNKNOWN_FRAMES:
                    clip = FileClip(file, head, selection)
        yield clip


@contextlib.contextmanager
def _open_local(source: str | bytes, head: bytes, selection: Selection) -> Iterator[Clip]:
    """Open a local file or its bytes with libsndfile or, failing that, with ffmpeg."""
    with contextlib.ExitStack() as stack:
        # A new MP3 decoder seeks by reading every earlier frame, and a used one has an index.
        key = None
        if selection.start_s and isinstance(source, str):
            key = source, _stat_version(source)
        file, note = file_cache.take_open_file(key), None
        if file is None:
            file = _try_libsndfile(source, head)
        if isinstance(file, str):
            if kind := identify_non_audio(head):
                raise InputError(f"it is not audio, but {kind}")
            path, note = stack.enter_context(_transcode(source, file))
            file = SequentialFile(path)
        cleanup = stack.enter_context(contextlib.ExitStack())
        clip = FileClip(cleanup.enter_context(file), head, selection)
        clip.note = note
        yield clip
        if key and file.format == "MP3":  # after an error, it is closed instead
            cleanup.pop_all()
            file_cache.keep_open_file(key, file)


def _find_parts_cached(source: str | bytes) -> list[JoinedPart]:
    if isinstance(source, bytes):
        return find_parts(io.BytesIO(source))
    return _find_parts_of_file(source, _stat_version(source))


@functools.lru_cache(maxsize=2)  # for a recording's next segment
def _find_parts_of_file(path: str, version: object) -> list[JoinedPart]:
    with open(path, "rb") as file:
        return find_parts(file)


@functools.lru_cache(maxsize=2)
def _probe_audio_tracks(path: str, version: object, cause: str) -> list[dict[str, Any]]:
    return ffmpeg.list_audio_tracks(ffmpeg.probe(path, cause))


def _stat_version(path: str) -> object:
    """Return a cache key that changes whenever the file does."""
    stat = os.stat(path)
    return stat.st_ino, stat.st_size, stat.st_ctime_ns


def _join_parts(source: str | bytes, parts: list[JoinedPart], target: str) -> None:
    """Decode the parts into one file."""
    out = None
    try:
        with contextlib.ExitStack() as stack:
            for clip in _open_each_part(source, parts):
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


def _open_each_part(source: str | bytes, parts: list[JoinedPart]) -> Iterator[Clip]:
    for part in parts:
        with _open_binary(source) as raw, make_temporary_file() as path, open(path, "wb") as piece:
            piece.write(part.header)
            copy_range(raw, part.start, part.end, piece)
            piece.flush()
            with _open_local(path, _read_head(path), Selection()) as clip:
                yield clip


@contextlib.contextmanager
def _transcode(source: str | bytes, cause: str) -> Iterator[tuple[str, str | None]]:
    """Yield the path of the first audio track as WAV, and a note if there are other tracks."""
    ffmpeg.check_installed(cause)
    with contextlib.ExitStack() as stack:
        path = source
        if isinstance(path, bytes):
            Path(temporary := stack.enter_context(make_temporary_file())).write_bytes(path)
            path = temporary
        first, *others = _probe_audio_tracks(path, _stat_version(path), cause)
        write_copy = functools.partial(ffmpeg.transcode, path, track=first)
        note = f"Only the first of {len(others) + 1} sound tracks was used" if others else None
        yield (
            stack.enter_context(file_cache.open_cached_copy("transcode", source, write_copy)),
            note,
        )


def _try_libsndfile(source: str | bytes, head: bytes) -> soundfile.SoundFile | str:
    """Return the open file, or the reason why libsndfile cannot decode it."""
    try:
        file = SequentialFile(
            io.BytesIO(source) if isinstance(source, bytes) else os.fsencode(source)
        )
        if (
            file.format == "MP3"
            and not mp3.has_frame_count(head)
            and _exceeds_guessed_length_cached(source)
        ):
            file.close()
            return "an MP3 of variable bit rate, with no length in its header"
    except (soundfile.LibsndfileError, TypeError) as error:
        return str(getattr(error, "error_string", "it has no header")).rstrip(".")
    return file


def _exceeds_guessed_length_cached(source: str | bytes) -> bool:
    if isinstance(source, bytes):
        return _exceeds_guessed_length.__wrapped__(source, None)
    return _exceeds_guessed_length(source, _stat_version(source))


@functools.lru_cache(maxsize=2)  # for a recording's next segment, since it reads every frame
def _exceeds_guessed_length(source: str | bytes, version: object) -> bool:
    """Return whether an MP3 is longer than libsndfile guesses from its first frame."""
    with _open_binary(source) as raw, SequentialFile(raw) as file:
        with contextlib.suppress(soundfile.LibsndfileError):
            file.seek(max(file.frames - 1, 0))
            file.read(1)
        return raw.tell() < raw.seek(0, os.SEEK_END) - ID3V1_BYTES


def _open_binary(source: str | bytes) -> IO[bytes]:
    return io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb")


def _read_head(source: str | bytes) -> bytes:
    """Return the file's first bytes, after any ID3 tag."""
    with _open_binary(source) as file:
        return read_at(file, skip_id3v2(file), 2048) or read_at(file, 0, 2048)
