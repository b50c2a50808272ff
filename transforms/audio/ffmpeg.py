"""Runs ffmpeg, for the formats that libsndfile does not know and for the sound of videos."""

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
_WHITELISTS = ["-protocol_whitelist", "file", "-format_whitelist", _DEMUXERS]
_TRUNCATION_MESSAGES = ("partial file", "ended prematurely")


def check_installed(cause: str) -> None:
    """Raise InputError unless ffmpeg is installed. `cause` is why libsndfile refused the file."""
    if not (shutil.which("ffmpeg") and shutil.which("ffprobe")):
        raise InputError(
            f"not audio that libsndfile reads ({cause}); M4A, video and the like need ffmpeg, "
            "which is not installed"
        )


def probe(path: str, cause: str) -> dict[str, Any]:
    """Return ffprobe's `format` and `streams`. Raise InputError if there is no audio track."""
    process = _run(
        ["ffprobe", "-show_streams", "-show_format", "-of", "json", *build_input_args(path)]
    )
    probed: dict[str, Any] = {} if process.returncode else json.loads(process.stdout)
    if not list_audio_tracks(probed):
        if any(stream.get("codec_type") == "video" for stream in probed.get("streams", [])):
            raise InputError("it is a video with no sound track")
        raise InputError(f"not audio, or too damaged to open ({cause})")
    return probed


def list_audio_tracks(probed: dict[str, Any]) -> list[dict[str, Any]]:
    return [stream for stream in probed.get("streams", []) if stream.get("codec_type") == "audio"]


def probe_audio_start(path: str) -> float:
    """Return the time in seconds at which the first decoded sample is played."""
    query = ["-select_streams", "a:0", "-read_intervals", "%+#16"]
    query += ["-show_entries", "frame=pts_time"]
    process = _run(["ffprobe", *query, "-of", "json", *build_input_args(path)])
    frames = [] if process.returncode else json.loads(process.stdout).get("frames", [])
    return float(frames[0].get("pts_time", 0)) if frames else 0.0


def transcode(path: str, target: str, track: dict[str, Any]) -> None:
    """Decode one audio track into a WAV file."""
    codec = "pcm_s24le" if int(track.get("bits_per_raw_sample", 0)) > 16 else "pcm_s16le"
    output = ["-map", f"0:{track['index']}", "-c:a", codec, "-rf64", "auto", "-f", "wav"]
    if error := convert(["-xerror", *build_input_args(path), *output], target):
        raise InputError(f"truncated or corrupt: ffmpeg says {error!r}")


def build_input_args(path: str) -> list[str]:
    """Return the arguments that name a local file as an input."""
    return [*_WHITELISTS, "-i", f"file:{os.path.abspath(path)}"]


def convert(arguments: list[str], target: str) -> str | None:
    """Run ffmpeg to write `target`. Return its error message if it fails."""
    process = _run(["ffmpeg", "-nostdin", *arguments, "-y", f"file:{target}"])
    if "No space left" in process.stderr:
        raise storage.StorageError(f"cannot write {target}: No space left on device")
    if not process.returncode and not any(text in process.stderr for text in _TRUNCATION_MESSAGES):
        return None
    last = process.stderr.strip().rpartition("\n")[2].rpartition("] ")[2]
    return last.rpartition(": ")[2] if last.startswith("file:") else last or "nothing"


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [command[0], "-v", "error", *command[1:]],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
