"""Replaces a container's audio track. Its video, other tracks, tags and chapters are copied."""

from typing import Any

import soundfile

from kpfcp_core.errors import InputError
from transforms.audio import ffmpeg
from transforms.audio.extensions import get_extension

_ENCODERS = {"opus": "libopus", "vorbis": "libvorbis", "mp3": "libmp3lame", "speex": "libspeex"}
_ENCODER_DELAYS = {"aac": 1024, "mp3": 1105, "mp2": 481, "ac3": 256, "eac3": 256}
"""Each of ffmpeg's encoders puts this many samples before the audio."""
_MUXERS = {"aac": "adts", "mpeg": "vob"}
_COVERS_IN_TAGS = ("adts", "ac3", "eac3", "mp2", "ogg", "wv")
"""These muxers refuse a cover as a stream. It is copied afterwards, with the tags."""
_MP3_GRANULE = 576
_SYNC_TOLERANCE_S = 0.001
_MAX_GAP_S = 0.25


def replace_audio_track(original: str, name: str, wav: str, target: str) -> None:
    """Write `original` to `target` with the audio of `wav` in place of its first audio track.

    `original` may be a temporary copy, so `name` gives the file's real name.
    """
    probed = ffmpeg.probe(original, "its container is unknown")
    muxer, start_s = _choose_muxer(probed, name), ffmpeg.probe_audio_start(original)
    _mux(original, probed, muxer, wav, start_s, target)
    codec = ffmpeg.list_audio_tracks(probed)[0].get("codec_name")
    if codec == "opus" and len(probed["streams"]) > 1:
        # Some versions of ffmpeg subtract its delay twice in Matroska.
        written = ffmpeg.probe(target, "the copy is unreadable")
        lead_s = ffmpeg.probe_audio_start(target) - _get_video_start(written)
        if abs(error_s := lead_s - (start_s - _get_video_start(probed))) > _SYNC_TOLERANCE_S:
            _mux(original, probed, muxer, wav, start_s - error_s, target)


def _get_video_start(probed: dict[str, Any]) -> float:
    videos = (x for x in probed["streams"] if x.get("codec_type") == "video")
    return next((float(video.get("start_time", 0)) for video in videos), 0.0)


def _mux(
    original: str, probed: dict[str, Any], muxer: str, wav: str, start_s: float, target: str
) -> None:
    track = ffmpeg.list_audio_tracks(probed)[0]
    codec, rate = track.get("codec_name", ""), int(track["sample_rate"])
    end = frames = soundfile.info(wav).frames
    if muxer in ("mp4", "mov", "ipod", "3gp") and "duration" in track:
        stated = round(float(track["duration"]) * rate)
        if stated > frames + _MAX_GAP_S * rate and len(probed["streams"]) > 1:
            raise InputError("its sound track has gaps, so a copy would not stay in sync")
        end = min(frames, stated)  # the decoder also gives the padding of the last packet
        hides_delay = start_s <= 0
    else:
        hides_delay = muxer == "mp3"
    # Where the container cannot hide the encoder's delay, it takes the place of the old one's.
    skip = 0 if hides_delay else min(_ENCODER_DELAYS.get(codec, 0), end - 1)
    if skip and codec == "mp3":  # LAME pads the end again
        end = max(end - _MP3_GRANULE, skip + 1)

    streams = [x for x in probed["streams"] if x.get("codec_type") != "data"]
    if muxer in _COVERS_IN_TAGS:
        streams = [x for x in streams if not x.get("disposition", {}).get("attached_pic")]
    maps = ["1:0" if x is track else f"0:{x['index']}" for x in streams]
    arguments = ["-copyts", *ffmpeg.build_input_args(original)]
    arguments += ["-itsoffset", f"{start_s:.6f}", *ffmpeg.build_input_args(wav)]
    arguments += [word for stream in maps for word in ("-map", stream)]
    arguments += ["-map_metadata", "0", "-c", "copy", "-c:a:0", _ENCODERS.get(codec, codec)]
    for index, stream in enumerate(streams):
        arguments += [f"-map_metadata:s:{index}", f"0:s:{stream['index']}"]
    flags = [flag for flag, on in track.get("disposition", {}).items() if on]
    arguments += ["-disposition:a:0", "+".join(flags) or "0"]
    arguments += ["-filter:a:0", f"atrim=start_sample={skip}:end_sample={end}"]
    arguments += _choose_bit_rate(track, probed)
    if muxer in ("mpegts", "vob"):  # or every stream would start later
        arguments += ["-muxdelay", "0", "-muxpreload", "0"]
    if error := ffmpeg.convert([*arguments, "-f", muxer], target):
        raise InputError(
            f"{codec} in {muxer} cannot be written: use --format wav or flac. ffmpeg says {error!r}"
        )


def _choose_muxer(probed: dict[str, Any], name: str) -> str:
    demuxer, suffix = probed["format"]["format_name"].partition(",")[0], get_extension(name)
    if demuxer == "mov":
        codec = ffmpeg.list_audio_tracks(probed)[0].get("codec_name")
        is_ipod = suffix in ("m4a", "m4b") and codec in ("aac", "alac")
        return "ipod" if is_ipod else suffix if suffix in ("mov", "3gp") else "mp4"
    if demuxer == "mp3" and ffmpeg.list_audio_tracks(probed)[0].get("codec_name") == "mp2":
        return "mp2"
    return "webm" if suffix == "webm" and demuxer == "matroska" else _MUXERS.get(demuxer, demuxer)


def _choose_bit_rate(track: dict[str, Any], probed: dict[str, Any]) -> list[str]:
    """Return the arguments that give about the bit rate of the original track."""
    container = probed["format"] if len(probed["streams"]) == 1 else {}
    bit_rate = int(track.get("bit_rate") or container.get("bit_rate") or 0)
    if track.get("codec_name") == "vorbis":  # its encoder refuses many rates
        return ["-q:a:0", "6"]
    if track.get("codec_name") == "opus":
        bit_rate = min(bit_rate, 256_000 * int(track["channels"]))
    return ["-b:a:0", str(bit_rate)] if bit_rate else []
