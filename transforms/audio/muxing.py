"""Has ffmpeg write a container again, with a new first audio track in the old one's codec."""

from dataclasses import dataclass

from kpfcp_core.errors import InputError
from transforms.audio import ffmpeg
from transforms.audio.copy_check import get_layout
from transforms.audio.extensions import get_extension
from transforms.audio.ffmpeg import Probe

_ENCODERS = {
    "opus": "libopus",
    "vorbis": "libvorbis",
    "mp3": "libmp3lame",
    "speex": "libspeex",
    "aac_latm": "aac",
}
_ENCODER_DELAYS = {
    "aac": 1024,
    "aac_latm": 1024,
    "mp3": 1105,
    "mp2": 481,
    "ac3": 256,
    "eac3": 256,
    "adpcm_g722": 22,
}
"""Each of ffmpeg's encoders puts this many samples before the audio."""
_MUXERS = {"aac": "adts", "mpeg": "vob", "loas": "latm", "live_flv": "flv"}
_MP4_BRANDS = {"qt ": "mov", "3gp": "3gp", "3g2": "3g2"}
_MP4_MUXERS = ("mp4", "ipod", *_MP4_BRANDS.values())
_COVERS_IN_TAGS = ("adts", "ac3", "eac3", "mp2", "ogg", "wv", "tta")
"""These muxers refuse a cover as a stream. It is copied afterwards, with the tags."""
_MP3_GRANULE = 576
_M2TS_PACKET_BYTES = 192


@dataclass(frozen=True)
class Placement:
    """Which samples the encoder gets, and when. Any outside the audio are silence."""

    first: int
    end: int
    start_s: float
    """This is the time stamp of the first."""


def choose_muxer(probed: Probe, name: str) -> str:
    """Return ffmpeg's muxer for a file that is like the probed one, and has this name."""
    demuxer, suffix = ffmpeg.get_demuxer(probed), get_extension(name)
    codec = ffmpeg.list_audio_tracks(probed)[0].get("codec_name")
    if demuxer == "mov":
        if suffix in ("m4a", "m4b") and codec in ("aac", "alac"):
            return "ipod"
        brand = probed["format"].get("tags", {}).get("major_brand", "qt ")  # old files have none
        return _MP4_BRANDS.get(brand[:3], "mp4")
    if demuxer == "matroska" and suffix in ("webm", "weba") and codec in ("opus", "vorbis"):
        videos = {video.get("codec_name") for video in ffmpeg.list_videos(probed)}
        return "webm" if videos <= {"vp8", "vp9", "av1"} else demuxer  # browsers record H.264 too
    return "mp2" if demuxer == "mp3" and codec == "mp2" else _MUXERS.get(demuxer, demuxer)


def guess_placement(probed: Probe, muxer: str, start_s: float, lead: int, end: int) -> Placement:
    """Place the samples from `lead` to `end` where the old ones were, which began at `start_s`."""
    track = ffmpeg.list_audio_tracks(probed)[0]
    codec, rate = track.get("codec_name", ""), int(track["sample_rate"])
    hides_delay = muxer == "mp3"
    if muxer in _MP4_MUXERS and "duration" in track:
        stated = lead + round(float(track["duration"]) * rate)
        if end - stated < 2 * _ENCODER_DELAYS["aac"]:  # the decoder gives the last packet's padding
            end = min(end, stated)
        hides_delay = start_s <= 0
    # Where the container cannot hide the encoder's delay, it takes the place of the old one's.
    skip = 0 if hides_delay else min(_ENCODER_DELAYS.get(codec, 0), end - lead - 1)
    if skip and codec == "mp3":  # LAME pads the end again
        end = max(end - _MP3_GRANULE, lead + skip + 1)
    if codec in ("wmav1", "wmav2"):  # the decoder drops the first frame
        skip = -512 if rate <= 16_000 else -1024 if rate <= 22_050 else -2048
    return Placement(lead + skip, end, start_s + skip / rate)


def mux(
    original: str, probed: Probe, muxer: str, wav: str, placement: Placement, target: str
) -> None:
    """Write `target` with the streams of `original`, and with `wav` as the first audio track."""
    tracks = ffmpeg.list_audio_tracks(probed)
    track, codec = tracks[0], tracks[0].get("codec_name", "")
    streams = [
        x for x in probed["streams"] if x in tracks or x.get("codec_type") not in ("audio", "data")
    ]
    if muxer in _COVERS_IN_TAGS:
        streams = [x for x in streams if not x.get("disposition", {}).get("attached_pic")]
    before, after, origin_s = ["-copyts"], [], 0.0
    if ffmpeg.get_demuxer(probed) in ffmpeg.MPEG_STREAMS:
        # ffmpeg joins the parts where their clock restarts, but then counts from what it copies.
        origin_s = min((ffmpeg.get_start(x) for x in streams if x is not track), default=0.0)
        before = []
        after = ["-output_ts_offset", f"{origin_s:.6f}", "-muxdelay", "0", "-muxpreload", "0"]
    arguments = [*before, *ffmpeg.build_input_args(original)]
    arguments += ["-guess_layout_max", "0", *ffmpeg.build_input_args(wav, "wav")]
    for index, stream in enumerate(streams):
        arguments += ["-map", "1:0" if stream is track else f"0:{stream['index']}"]
        arguments += [f"-map_metadata:s:{index}", f"0:s:{stream['index']}"]
    arguments += ["-map_metadata", "0", "-c", "copy", "-c:a:0", _ENCODERS.get(codec) or codec]
    arguments += ["-copyinkf:v"]  # or a capture would lose what precedes its first key frame
    flags = [flag for flag, on in track.get("disposition", {}).items() if on]
    arguments += ["-disposition:a:0", "+".join(flags) or "0", "-strict", "experimental"]
    arguments += ["-filter:a:0", _build_filters(track, placement, origin_s)]
    arguments += _choose_encoder_options(track, probed)
    if muxer == "mpegts":
        arguments += ["-mpegts_m2ts_mode", str(int(_is_m2ts(original)))]
        arguments += ["-mpegts_flags", "latm"] if codec == "aac_latm" else []
    if error := ffmpeg.convert([*arguments, *after, "-f", muxer], target):
        raise InputError(
            f"{codec} in {muxer} cannot be written: use --format wav or flac. ffmpeg says {error!r}"
        )


def _build_filters(track: Probe, placement: Placement, origin_s: float) -> str:
    filters = []
    if layout := get_layout(track):  # or ffmpeg would guess one from the number of channels
        order = "|".join(map(str, range(track["channels"])))
        filters.append(f"channelmap=map={order}:channel_layout={layout}")
    first, end = max(placement.first, 0), placement.end
    filters += [f"apad=whole_len={end}", f"atrim=start_sample={first}:end_sample={end}"]
    if placement.first < 0:
        filters.append("adelay=" + "|".join([f"{-placement.first}S"] * track["channels"]))
    start = round((placement.start_s - origin_s) * int(track["sample_rate"]))
    return ",".join([*filters, f"asetpts=N+({start})"])


def _choose_encoder_options(track: Probe, probed: Probe) -> list[str]:
    """Return the arguments that give about the bit rate of the original track."""
    container = probed["format"] if len(probed["streams"]) == 1 else {}
    bit_rate, options = int(track.get("bit_rate") or container.get("bit_rate") or 0), []
    if track.get("codec_name") == "vorbis":  # its encoder refuses many rates
        return ["-q:a:0", "6"]
    if track.get("codec_name") == "opus":
        bit_rate = min(bit_rate, 256_000 * int(track["channels"]))
        if track["channels"] > 2 and not get_layout(track):  # microphones, not loudspeakers
            options = ["-mapping_family:a:0", "255"]
    return [*options, "-b:a:0", str(bit_rate)] if bit_rate else options


def _is_m2ts(path: str) -> bool:
    """Return whether each packet has a time code before it, as on Blu-ray and in camcorders."""
    with open(path, "rb") as file:
        return file.read(4 * _M2TS_PACKET_BYTES)[4::_M2TS_PACKET_BYTES] == b"GGGG"
