"""Temporary local copies: of remote files, and of formats that only ffmpeg reads.

A download is whole before decoding starts, so a network fault is never taken for a broken file.
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import IO, Any

from kpfcp_core.errors import InputError
from transforms import storage

# Containers only: a playlist could make ffmpeg read other files, or the network.
_DEMUXERS = (
    "mov,aac,ac3,eac3,amr,ape,asf,avi,caf,matroska,mp3,mpeg,mpegts,nistsphere,ogg,shn,wav,wv"
)
_GUARDS = ["-v", "error", "-protocol_whitelist", "file", "-format_whitelist", _DEMUXERS]
_kept = threading.local()


@contextlib.contextmanager
def keeping() -> Iterator[None]:
    """Within this, the last copy of each kind stays, for a recording's next segment."""
    _kept.copies = {}
    try:
        yield
    finally:
        for _, file in _kept.__dict__.pop("copies", {}).values():
            file.close()


def local(url: str) -> contextlib.AbstractContextManager[str]:
    if storage.is_local(url):
        return contextlib.nullcontext(url)
    return _copy("download", url, lambda path: storage.download(url, path))


def transcoded(source: str | bytes, cause: str) -> contextlib.AbstractContextManager[str]:
    """The source as WAV. `cause` is why libsndfile would not read it."""
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        raise InputError(
            f"not audio that libsndfile reads ({cause}); M4A and the like need ffmpeg, which is "
            "not installed"
        )
    return _copy("transcode", source, lambda path: _transcode(source, path, cause))


@contextlib.contextmanager
def _copy(kind: str, key: str | bytes, fill: Callable[[str], None]) -> Iterator[str]:
    copies: dict[str, tuple[Any, IO[bytes]]] | None = getattr(_kept, "copies", None)
    if copies and kind in copies and copies[kind][0] == key:
        yield copies[kind][1].name
        return
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(tempfile.NamedTemporaryFile(prefix="kpfcp-"))
        fill(file.name)
        if copies is not None:
            if kind in copies:
                copies[kind][1].close()
            copies[kind] = (key, file)
            stack.pop_all()
        yield file.name


def _transcode(source: str | bytes, target: str, cause: str) -> None:
    with tempfile.NamedTemporaryFile(prefix="kpfcp-") as held:
        if isinstance(source, bytes):
            held.write(source)
            held.flush()
        name = f"file:{held.name if isinstance(source, bytes) else os.path.abspath(source)}"
        ask = [
            "-select_streams",
            "a:0",
            "-show_entries",
            "stream=bits_per_raw_sample",
            "-of",
            "json",
        ]
        probe = _run(["ffprobe", *_GUARDS, *ask, "-i", name])
        streams = [] if probe.returncode else json.loads(probe.stdout).get("streams")
        if not streams:
            raise InputError(f"not audio, or too damaged to open ({cause})")
        codec = "pcm_s24le" if int(streams[0].get("bits_per_raw_sample", 0)) > 16 else "pcm_s16le"
        output = ["-map", "0:a:0", "-c:a", codec, "-rf64", "auto", "-f", "wav", "-y", target]
        done = _run(["ffmpeg", "-nostdin", "-xerror", *_GUARDS, "-i", name, *output])
    if "No space left" in done.stderr:
        raise storage.StorageError(f"cannot write {target}: No space left on device")
    if done.returncode or "partial file" in done.stderr:
        last = done.stderr.strip().rpartition("\n")[2].rpartition("] ")[2].replace(f"{name}: ", "")
        raise InputError(f"truncated or corrupt: ffmpeg says {last!r}")


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace"
    )
