"""File extensions. They decide which files of a folder are inputs, but never how one is decoded."""

_UNCOMPRESSED = "wav wave rf64 bwf w64 aif aiff aifc au snd caf sph nist wv1 wv2"
_LOSSLESS = "flac ape wv shn"
_LOSSY = "mp3 mp2 ogg oga opus spx m4a m4b mp4 aac ac3 wma amr 3gp webm mka"
_VIDEO = "mkv mov avi m4v wmv mpg mpeg mts m2ts ogv"
_RARE_AUDIO = (
    "3ga 3gpp ac4 adts awb dff dsf dss dts ec3 eac3 f4a g722 gsm ircam isma latm loas m2a m4r mlp "
    "mp1 mpa mpc mpga oma qcp ra sox tak thd tta voc weba"
)
_RARE_VIDEO = (
    "3g2 3gp2 asf dav divx dv dvr-ms f4v flv gxf ismv m2p m2t mk3d mxf nut ogm ogx qt rm rmvb "
    "ts vob vro wtv"
)
_BYTES_PER_SECOND = {
    name: size
    for names, size in (
        (_UNCOMPRESSED, 32_000),
        (_LOSSLESS, 18_000),
        (f"{_LOSSY} {_RARE_AUDIO}", 4_000),
        (f"{_VIDEO} {_RARE_VIDEO}", 250_000),
    )
    for name in names.split()
}
_VIDEO_EXTENSIONS = frozenset(f"{_VIDEO} {_RARE_VIDEO}".split())
_ID_RANKS = {
    name: rank
    for rank, names in enumerate((_VIDEO, _RARE_AUDIO, _RARE_VIDEO), 1)
    for name in names.split()
}


def get_extension(url: str) -> str:
    """Return the file extension in lower case, without its dot."""
    stem, _, suffix = url.rpartition("/")[2].rpartition(".")
    return suffix.lower() if stem.strip(".") else ""


def is_audio_name(url: str) -> bool:
    """Return whether the extension is that of an audio file, or of a video, which has sound."""
    return get_extension(url) in _BYTES_PER_SECOND


def is_video_name(url: str) -> bool:
    """Return whether the extension is that of a container that hardly ever holds sound alone."""
    return get_extension(url) in _VIDEO_EXTENSIONS


def rank_for_id(url: str) -> int:
    """Return a sort key among files with one stem: the first gets the stem as its id.

    Audio precedes video. Rare formats come last, since earlier releases passed over them.
    """
    return _ID_RANKS.get(get_extension(url), 0)


def estimate_bytes_per_second(url: str) -> int:
    """Return the typical size of a second of speech in a file with this extension."""
    return _BYTES_PER_SECOND.get(get_extension(url), _BYTES_PER_SECOND["flac"])
