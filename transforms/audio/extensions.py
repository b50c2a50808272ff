"""File extensions. They decide which files of a folder are inputs, but never how one is decoded."""

_UNCOMPRESSED = "wav wave rf64 bwf w64 aif aiff aifc au snd caf sph nist wv1 wv2"
_LOSSLESS = "flac ape wv shn"
_LOSSY = "mp3 mp2 ogg oga opus spx m4a m4b mp4 aac ac3 wma amr 3gp webm mka"
_VIDEO = "mkv mov avi m4v wmv mpg mpeg mts m2ts ogv"
_BYTES_PER_SECOND = {
    name: size
    for names, size in (
        (_UNCOMPRESSED, 32_000),
        (_LOSSLESS, 18_000),
        (_LOSSY, 4_000),
        (_VIDEO, 250_000),
    )
    for name in names.split()
}
_VIDEO_EXTENSIONS = frozenset(_VIDEO.split())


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


def estimate_bytes_per_second(url: str) -> int:
    """Return the typical size of a second of speech in a file with this extension."""
    return _BYTES_PER_SECOND.get(get_extension(url), _BYTES_PER_SECOND["flac"])
