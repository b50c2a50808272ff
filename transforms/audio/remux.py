"""New sound in an old container. Its picture, other tracks, tags and chapters are copied."""

from __future__ import annotations

from typing import Any

import soundfile

from kpfcp_core.errors import InputError
from transforms.audio import ffmpeg
from transforms.audio.extensions import extension

_ENCODERS = {"opus": "libopus", "vorbis": "libvorbis", "mp3": "libmp3lame", "speex": "libspeex"}
_DELAYS = {"aac": 1024, "mp3": 1105, "mp2": 481, "ac3": 256, "eac3": 256}
"""The samples that ffmpeg's encoder puts before the sound."""
_MUXERS = {"aac": "adts", "mpeg": "vob"}
_MP3_GRANULE = 576
_SYNC_S = 0.001
_GAP_S = 0.25


def replace_sound(original: str, name: str, wav: str, target: str) -> None:
    """`wav` stands for the first sound track, as it was decoded. `name` is the original's."""
    probed = ffmpeg.probe(original, "its container is unknown")
    muxer, start_s = _muxer(probed, name), ffmpeg.first_sound_s(original)
    _mux(original, probed, muxer, wav, start_s, target)
    if ffmpeg.sound_tracks(probed)[0].get("codec_name") == "opus" and len(probed["streams"]) > 1:
        # Some versions of ffmpeg take its delay off twice in Matroska.
        written = ffmpeg.probe(target, "the copy is unreadable")
        lead_s = ffmpeg.first_sound_s(target) - _picture_start_s(written)
        if abs(error_s := lead_s - (start_s - _picture_start_s(probed))) > _SYNC_S:
            _mux(original, probed, muxer, wav, start_s - error_s, target)


def _picture_start_s(probed: dict[str, Any]) -> float:
    pictures = (x for x in probed["streams"] if x.get("codec_type") == "video")
    return next((float(picture.get("start_time", 0)) for picture in pictures), 0.0)


def _mux(
    original: str, probed: dict[str, Any], muxer: str, wav: str, start_s: float, target: str
) -> None:
    track = ffmpeg.sound_tracks(probed)[0]
    codec, rate = track.get("codec_name", ""), int(track["sample_rate"])
    end = frames = soundfile.info(wav).frames
    if muxer in ("mp4", "mov", "ipod", "3gp") and "duration" in track:
        stated = round(float(track["duration"]) * rate)
        if stated > frames + _GAP_S * rate and len(probed["streams"]) > 1:
            raise InputError("its sound track has gaps, so a copy would not stay in sync")
        end = min(frames, stated)  # the decoder also gives the padding of the last packet
        hides_delay = start_s <= 0
    else:
        hides_delay = muxer == "mp3"
    # Where the container cannot hide the encoder's delay, it takes the place of the old one's.
    skip = 0 if hides_delay else min(_DELAYS.get(codec, 0), end - 1)
    if skip and codec == "mp3":  # LAME pads the end again
        end = max(end - _MP3_GRANULE, skip + 1)

    streams = [x for x in probed["streams"] if x.get("codec_type") != "data"]
    maps = ["1:0" if x is track else f"0:{x['index']}" for x in streams]
    arguments = ["-copyts", *ffmpeg.reading(original)]
    arguments += ["-itsoffset", f"{start_s:.6f}", *ffmpeg.reading(wav)]
    arguments += [word for stream in maps for word in ("-map", stream)]
    arguments += ["-map_metadata", "0", "-c", "copy", "-c:a:0", _ENCODERS.get(codec, codec)]
    for at, stream in enumerate(streams):
        arguments += [f"-map_metadata:s:{at}", f"0:s:{stream['index']}"]
    flags = [flag for flag, on in track.get("disposition", {}).items() if on]
    arguments += ["-disposition:a:0", "+".join(flags) or "0"]
    arguments += ["-filter:a:0", f"atrim=start_sample={skip}:end_sample={end}"]
    arguments += _bit_rate(track, probed)
    if muxer in ("mpegts", "vob"):  # or every stream would start later
        arguments += ["-muxdelay", "0", "-muxpreload", "0"]
    if problem := ffmpeg.convert([*arguments, "-f", muxer], target):
        raise InputError(
            f"{codec} in {muxer} cannot be written: use --format wav or flac. "
            f"ffmpeg says {problem!r}"
        )


def _muxer(probed: dict[str, Any], name: str) -> str:
    kind, ending = probed["format"]["format_name"].partition(",")[0], extension(name)
    if kind == "mov":
        codec = ffmpeg.sound_tracks(probed)[0].get("codec_name")
        is_ipod = ending in ("m4a", "m4b") and codec in ("aac", "alac")
        return "ipod" if is_ipod else ending if ending in ("mov", "3gp") else "mp4"
    if kind == "mp3" and ffmpeg.sound_tracks(probed)[0].get("codec_name") == "mp2":
        return "mp2"
    return "webm" if ending == "webm" and kind == "matroska" else _MUXERS.get(kind, kind)


def _bit_rate(track: dict[str, Any], probed: dict[str, Any]) -> list[str]:
    alone = probed["format"] if len(probed["streams"]) == 1 else {}
    bits = int(track.get("bit_rate") or alone.get("bit_rate") or 0)
    if track.get("codec_name") == "vorbis":  # its encoder refuses many rates
        return ["-q:a:0", "6"]
    if track.get("codec_name") == "opus":
        bits = min(bits, 256_000 * int(track["channels"]))
    return ["-b:a:0", str(bits)] if bits else []
