"""Runs ffmpeg, for the formats that libsndfile does not know and for the sound of videos."""

import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kpfcp_core.errors import InputError
from transforms import storage
from transforms.storage.temporary import make_temporary_file

Probe = dict[str, Any]
"""This is ffprobe's description of a file, or of one of its streams."""

MPEG_STREAMS = ("mpeg", "mpegts")
"""Their clock may restart anywhere. ffmpeg plays on there, unless it is told to keep the times."""

_CAPTURES = (*MPEG_STREAMS, "flv", "live_flv", "nut", "wtv", "dhav")
"""These are made to be cut anywhere and to lose packets, so a bad one does not fail the file."""
_TIMED = (*_CAPTURES, "asf", "avi", "dv", "gxf", "matroska", "mov", "mxf", "ogg", "rm")
_UNTIMED = (
    "aac,ac3,ac4,aiff,amr,ape,au,caf,dsf,dss,dts,dtshd,eac3,flac,g722,gsm,iff,ilbc,ircam,loas,mlp,"
    "mp3,mpc,mpc8,nistsphere,oma,qcp,shn,sox,swf,tak,truehd,tta,voc,w64,wav,wv,xwma"
)
# Only formats that hold their own sound: a playlist would have ffmpeg open other files or hosts.
_WHITELISTS = ["-protocol_whitelist", "file", "-format_whitelist", ",".join([*_TIMED, _UNTIMED])]
_LOOK_AHEAD = ["-analyzeduration", "30M", "-probesize", "50M"]  # a capture's sound may begin late
_TRUNCATION_MESSAGES = ("partial file", "ended prematurely")
_SHORT_DELAY_S = 0.01  # Opus's and Vorbis's, which muxers stamp in different ways
_LOSSLESS_FLOAT = ("pcm_f", "wavpack")
_SAMPLE_CODECS = {"PCM_16": "pcm_s16be", "PCM_24": "pcm_s24be", "PCM_32": "pcm_s32be"}


@dataclass(frozen=True)
class DecodedFrames:
    """The frames of a decoded track. Times and sizes count samples."""

    times: NDArray[np.int64]
    """Each is on the player's clock, which begins with the file's earliest track."""
    sizes: NDArray[np.int64]
    origin_s: float
    """The player's clock shows 0 at this time stamp."""
    is_damaged: bool
    """Some of a capture's packets could not be decoded."""


def is_installed() -> bool:
    return bool(shutil.which("ffmpeg") and shutil.which("ffprobe"))


def check_installed(cause: str) -> None:
    """Raise InputError unless ffmpeg is installed. `cause` is why libsndfile refused the file."""
    if not is_installed():
        raise InputError(
            f"not audio that libsndfile reads ({cause}); M4A, video and the like need ffmpeg, "
            "which is not installed"
        )


def probe(path: str, cause: str, demuxer: str | None = None) -> Probe:
    """Return ffprobe's `format` and `streams`. Raise InputError if there is no audio track."""
    query = ["-show_streams", "-show_format", "-of", "json"]
    process = _run(["ffprobe", *query, *build_input_args(path, demuxer)])
    probed: Probe = {} if process.returncode else json.loads(process.stdout)
    if not list_audio_tracks(probed):
        if any(stream.get("codec_type") == "video" for stream in probed.get("streams", [])):
            raise InputError("it is a video with no sound track")
        raise InputError(f"not audio, or too damaged to open ({cause})")
    return probed


def list_audio_tracks(probed: Probe) -> list[Probe]:
    """Return the audio streams, without those that a broadcast announces and never sends."""
    streams = probed.get("streams", [])
    return [x for x in streams if x.get("codec_type") == "audio" and x.get("channels")]


def list_videos(probed: Probe) -> list[Probe]:
    """Return the video streams, without covers."""
    videos = (x for x in probed["streams"] if x.get("codec_type") == "video")
    return [video for video in videos if not video.get("disposition", {}).get("attached_pic")]


def get_demuxer(probed: Probe) -> str:
    return str(probed["format"]["format_name"]).partition(",")[0]


def get_start(described: Probe) -> float:
    """Return the first time stamp of a stream, or of a probe's `format`, in seconds."""
    return float(described.get("start_time", 0))


def get_depth(track: Probe) -> str:
    """Return the WAV subtype that holds a track's samples. Most lossy codecs count as 16-bit."""
    sample_format = track.get("sample_fmt", "")
    if _is_float(track) and track.get("codec_name", "").startswith(_LOSSLESS_FLOAT):
        return "FLOAT"
    is_wide = sample_format.startswith(("s32", "s64"))
    bits = int(track.get("bits_per_raw_sample", 0)) or (32 if is_wide else 16)
    return "PCM_16" if bits <= 16 else "PCM_24" if bits <= 24 else "PCM_32"


def probe_audio_start(path: str, track: Probe) -> float:
    """Return the time stamp, in seconds, of a track's first decoded sample."""
    query = ["-select_streams", str(track["index"]), "-read_intervals", "%+#64"]
    query += ["-show_entries", "frame=pts_time"]
    process = _run(["ffprobe", *query, "-of", "json", *build_input_args(path)])
    frames = [] if process.returncode else json.loads(process.stdout).get("frames", [])
    return float(frames[0].get("pts_time", 0)) if frames else 0.0


def find_origin(probed: Probe, first_sample_s: float) -> float:
    """Return the time stamp at which a player's clock shows 0, given that of the first sample.

    It is the start of the earliest track, not counting the delay that a decoder leaves out.
    """
    demuxer, tracks = get_demuxer(probed), list_audio_tracks(probed)
    is_alone = len(tracks) == 1 and not list_videos(probed)
    if demuxer not in _TIMED or (is_alone and demuxer not in _CAPTURES):
        return first_sample_s
    start_s = get_start(probed["format"])
    if get_start(tracks[0]) <= start_s:
        start_s = max(start_s, min(first_sample_s, 0))
        if first_sample_s - start_s < _SHORT_DELAY_S:
            return first_sample_s
    return min(start_s, first_sample_s)


def transcode(path: str, target: str, probed: Probe) -> DecodedFrames:
    """Decode the first audio track's frames, end to end, into an AU file, which has no size limit.

    Where a track changes its rate or channels, the rest is converted to its first ones.
    """
    track, demuxer = list_audio_tracks(probed)[0], get_demuxer(probed)
    codec = "pcm_f32be" if _is_float(track) else _SAMPLE_CODECS[get_depth(track)]
    mapping = ["-map", f"0:{track['index']}", "-map_metadata", "-1"]
    # ffmpeg takes the padding at the end of a Wave64 file for a broken sample.
    arguments = [] if demuxer in (*_CAPTURES, "w64") else ["-xerror"]
    arguments += [] if demuxer in MPEG_STREAMS else ["-copyts"]
    arguments += build_input_args(path, demuxer)
    with make_temporary_file() as listing:
        # The list of frames cannot hold a time that goes back, so there the clock stands still.
        arguments += [*mapping, "-af", r"asetpts=if(gt(PREV_OUTPTS\,PTS)\,PREV_OUTPTS\,PTS)"]
        arguments += ["-c:a", "pcm_u8", "-f", "framecrc", f"file:{listing}"]
        process = _run_ffmpeg([*arguments, *mapping, "-c:a", codec, "-f", "au"], target)
        if error := _find_error(process):
            raise InputError(f"truncated or corrupt: ffmpeg says {error!r}")
        rate, times, sizes = _read_frame_list(listing)
    if demuxer not in _TIMED:  # ffmpeg only estimates their times
        return DecodedFrames(np.cumsum(sizes) - sizes, sizes, 0.0, is_damaged=False)
    first_s = int(times[0]) / rate + (get_start(track) if demuxer in MPEG_STREAMS else 0)
    origin_s = find_origin(probed, first_s)
    times += round((first_s - origin_s) * rate) - times[0]
    is_damaged = demuxer in _CAPTURES and "decod" in _drop_video_messages(process.stderr, probed)
    return DecodedFrames(times, sizes, origin_s, is_damaged)


def build_input_args(path: str, demuxer: str | None = None) -> list[str]:
    """Return the arguments that name a local file as an input, whose format may be known."""
    known = ["-f", demuxer] if demuxer else []
    return [*_WHITELISTS, *_LOOK_AHEAD, *known, "-i", f"file:{os.path.abspath(path)}"]


def convert(arguments: list[str], target: str) -> str | None:
    """Run ffmpeg to write `target`. Return its error message if it fails."""
    return _find_error(_run_ffmpeg(arguments, target))


def _is_float(track: Probe) -> bool:
    return bool(track.get("sample_fmt", "").startswith(("flt", "dbl")))


def _read_frame_list(path: str) -> tuple[int, NDArray[np.int64], NDArray[np.int64]]:
    """Return the sample rate, and each frame's time and size, from what `framecrc` wrote."""
    with open(path, errors="replace") as file:
        lines = iter(file)
        rate = next((int(x.rpartition("/")[2]) for x in lines if x.startswith("#tb")), 0)
        cells = (int(x) for line in lines if line[0] != "#" for x in line.split(",")[2:4])
        times, sizes = np.fromiter(cells, np.int64).reshape(-1, 2).T
    if not len(times):
        raise InputError("it holds no samples")
    return rate, times, sizes


def _drop_video_messages(messages: str, probed: Probe) -> str:
    """Leave out what video decoders say of a capture that begins between two key frames."""
    prefixes = tuple(f"[{video.get('codec_name')} @" for video in list_videos(probed))
    return "\n".join(x for x in messages.lower().splitlines() if not x.startswith(prefixes))


def _run_ffmpeg(arguments: list[str], target: str) -> subprocess.CompletedProcess[str]:
    process = _run(["ffmpeg", "-nostdin", "-y", *arguments, f"file:{target}"])
    if "No space left" in process.stderr:
        raise storage.StorageError(f"cannot write {target}: No space left on device")
    return process


def _find_error(process: subprocess.CompletedProcess[str]) -> str | None:
    if not process.returncode and not any(text in process.stderr for text in _TRUNCATION_MESSAGES):
        return None
    last = process.stderr.strip().rpartition("\n")[2].rpartition("] ")[2]
    return last.rpartition(": ")[2] if last.startswith("file:") else last or "a frame is invalid"


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        [command[0], "-v", "error", *command[1:]],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
