"""ffmpeg, for the formats that libsndfile does not know, and for the sound of videos."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
from typing import Any

from kpfcp_core.errors import InputError
from transforms import storage

# Containers only: a playlist could make ffmpeg read other files, or the network.
_DEMUXERS = (
    "mov,aac,ac3,eac3,amr,ape,asf,avi,caf,matroska,mp3,mpeg,mpegts,nistsphere,ogg,shn,wav,wv"
)
_GUARDS = ["-protocol_whitelist", "file", "-format_whitelist", _DEMUXERS]
_CUT_SHORT = ("partial file", "ended prematurely")


def require(cause: str) -> None:
    """`cause` is why libsndfile will not do."""
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        raise InputError(
            f"not audio that libsndfile reads ({cause}); M4A, video and the like need ffmpeg, "
            "which is not installed"
        )


def probe(path: str, cause: str) -> dict[str, Any]:
    """The file's `format` and `streams`."""
    done = _run(["ffprobe", "-show_streams", "-show_format", "-of", "json", *reading(path)])
    found: dict[str, Any] = {} if done.returncode else json.loads(done.stdout)
    if not sound_tracks(found):
        if any(stream.get("codec_type") == "video" for stream in found.get("streams", [])):
            raise InputError("it is a video with no sound track")
        raise InputError(f"not audio, or too damaged to open ({cause})")
    return found


def sound_tracks(probed: dict[str, Any]) -> list[dict[str, Any]]:
    return [stream for stream in probed.get("streams", []) if stream.get("codec_type") == "audio"]


def first_sound_s(path: str) -> float:
    """The time at which the first decoded sample is played."""
    ask = ["-select_streams", "a:0", "-read_intervals", "%+#16", "-show_entries", "frame=pts_time"]
    done = _run(["ffprobe", *ask, "-of", "json", *reading(path)])
    frames = [] if done.returncode else json.loads(done.stdout).get("frames", [])
    return float(frames[0].get("pts_time", 0)) if frames else 0.0


def transcode(path: str, target: str, track: dict[str, Any]) -> None:
    """Write one sound track as WAV."""
    codec = "pcm_s24le" if int(track.get("bits_per_raw_sample", 0)) > 16 else "pcm_s16le"
    output = ["-map", f"0:{track['index']}", "-c:a", codec, "-rf64", "auto", "-f", "wav"]
    if problem := convert(["-xerror", *reading(path), *output], target):
        raise InputError(f"truncated or corrupt: ffmpeg says {problem!r}")


def reading(path: str) -> list[str]:
    return [*_GUARDS, "-i", f"file:{os.path.abspath(path)}"]


def convert(arguments: list[str], target: str) -> str | None:
    """Returns ffmpeg's complaint, if it failed."""
    done = _run(["ffmpeg", "-nostdin", *arguments, "-y", f"file:{target}"])
    if "No space left" in done.stderr:
        raise storage.StorageError(f"cannot write {target}: No space left on device")
    if not done.returncode and not any(sign in done.stderr for sign in _CUT_SHORT):
        return None
    last = done.stderr.strip().rpartition("\n")[2].rpartition("] ")[2]
    return last.rpartition(": ")[2] if last.startswith("file:") else last or "nothing"


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [command[0], "-v", "error", *command[1:]],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
