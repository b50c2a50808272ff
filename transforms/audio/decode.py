"""Opens audio of any format: with libsndfile or ffmpeg, locally or by range requests."""

import contextlib
import functools
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import soundfile

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.audio import ffmpeg, remote, timeline
from transforms.audio.chunks import copy_range, get_size, read_at, stat_version
from transforms.audio.clip import Clip, FileClip, Selection, SequentialFile
from transforms.audio.misreading import find_misreading, is_doubtful
from transforms.audio.non_audio import identify_non_audio
from transforms.audio.structure import (
    JoinedPart,
    find_parts,
    skip_id3v2,
)
from transforms.storage import file_cache
from transforms.storage.temporary import make_temporary_file

_UNFINISHED_NOTE = "The header was never finished, so all that follows it was read"
_JOINED_NOTE = "Several files had been joined into one, and all were read"


@contextlib.contextmanager
def open_clip(source: str | bytes, selection: Selection) -> Iterator[Clip]:
    """Open a path, a URL, or a file's bytes. The content decides the format, not the name."""
    if selection.is_segment and isinstance(source, str) and not storage.is_local(source):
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
                can_seek = file.can_seek() and not is_doubtful(file)
                if can_seek and (is_single or round(end) <= file.frames):
                    clip = FileClip(file, head, selection)
        yield clip


@contextlib.contextmanager
def _open_local(source: str | bytes, head: bytes, selection: Selection) -> Iterator[Clip]:
    """Open a local file or its bytes with libsndfile or, failing that, with ffmpeg."""
    with contextlib.ExitStack() as stack:
        # A new MP3 decoder seeks by reading every earlier frame, and a used one has an index.
        key = None
        if selection.start_s and isinstance(source, str):
            key = source, stat_version(source)
        file = file_cache.take_open_file(key)
        if file is None:
            file = _try_libsndfile(source)
        if isinstance(file, str):
            if kind := identify_non_audio(head):
                raise InputError(f"it is not audio, but {kind}")
            yield stack.enter_context(_open_with_ffmpeg(source, file, selection))
            return
        if selection.is_segment and not file.can_seek():
            file.close()
            write_copy = functools.partial(_decode_whole, source)
            file = SequentialFile(
                stack.enter_context(file_cache.open_cached_copy("seekable", source, write_copy))
            )
        cleanup = stack.enter_context(contextlib.ExitStack())
        clip = FileClip(cleanup.enter_context(file), head, selection)
        yield clip
        if key and file.format == "MP3":  # after an error, it is closed instead
            cleanup.pop_all()
            file_cache.keep_open_file(key, file)


def _find_parts_cached(source: str | bytes) -> list[JoinedPart]:
    if isinstance(source, bytes):
        return find_parts(io.BytesIO(source))
    return _find_parts_of_file(source, stat_version(source))


@functools.lru_cache(maxsize=2)  # for a recording's next segment
def _find_parts_of_file(path: str, version: object) -> list[JoinedPart]:
    with open(path, "rb") as file:
        return find_parts(file)


@functools.lru_cache(maxsize=2)
def _probe(path: str, version: object, cause: str) -> ffmpeg.Probe:
    return ffmpeg.probe(path, cause)


def _decode_whole(source: str | bytes, target: str) -> None:
    with _open_binary(source) as raw:
        _join_parts(source, [JoinedPart(0, get_size(raw))], target)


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
def _open_with_ffmpeg(source: str | bytes, cause: str, selection: Selection) -> Iterator[Clip]:
    """Open the first audio track. It is decoded whole, into a copy that its segments share."""
    ffmpeg.check_installed(cause)
    with contextlib.ExitStack() as stack:
        path = source
        if isinstance(path, bytes):
            Path(temporary := stack.enter_context(make_temporary_file())).write_bytes(path)
            path = temporary
        probed = _probe(path, stat_version(path), cause)
        write_copy = functools.partial(timeline.decode_on_time, path, probed)
        copy = stack.enter_context(file_cache.open_cached_copy("transcode", source, write_copy))
        clip = FileClip(file := stack.enter_context(SequentialFile(copy)), b"", selection)
        first, *others = ffmpeg.list_audio_tracks(probed)
        note = f"Only the first of {len(others) + 1} sound tracks was used" if others else None
        clip.note = ". ".join(filter(None, (note, file.comment))) or None
        clip.depth = ffmpeg.get_depth(first)
        yield clip


def _try_libsndfile(source: str | bytes) -> SequentialFile | str:
    """Return the open file, or the reason why libsndfile cannot decode it."""
    try:
        file = SequentialFile(
            io.BytesIO(source) if isinstance(source, bytes) else os.fsencode(source)
        )
        if cause := find_misreading(source, file):
            file.close()
            return cause
    except (soundfile.LibsndfileError, TypeError) as error:
        return str(getattr(error, "error_string", "it has no header")).rstrip(".")
    return file


def _open_binary(source: str | bytes) -> IO[bytes]:
    return io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb")


def _read_head(source: str | bytes) -> bytes:
    """Return the file's first bytes, after any ID3 tag."""
    with _open_binary(source) as file:
        return read_at(file, skip_id3v2(file), 2048) or read_at(file, 0, 2048)
