"""What a file's name says. It decides what a folder offers; the content decides how it is read."""

from __future__ import annotations

_PLAIN = "wav wave rf64 bwf w64 aif aiff aifc au snd caf sph nist wv1 wv2"
_LOSSLESS = "flac ape wv shn"
_LOSSY = "mp3 mp2 ogg oga opus spx m4a m4b mp4 aac ac3 wma amr 3gp webm mka"
_VIDEO = "mkv mov avi m4v wmv mpg mpeg mts m2ts ogv"
_BYTES_A_SECOND = {
    name: size
    for names, size in ((_PLAIN, 32_000), (_LOSSLESS, 18_000), (_LOSSY, 4_000), (_VIDEO, 250_000))
    for name in names.split()
}
_ONLY_VIDEO = frozenset(_VIDEO.split())


def extension(url: str) -> str:
    stem, _, suffix = url.rpartition("/")[2].rpartition(".")
    return suffix.lower() if stem.strip(".") else ""


def is_audio_name(url: str) -> bool:
    """Videos count, for their sound."""
    return extension(url) in _BYTES_A_SECOND


def is_video_name(url: str) -> bool:
    """Of a container that is hardly ever used for sound alone."""
    return extension(url) in _ONLY_VIDEO


def bytes_a_second(url: str) -> int:
    return _BYTES_A_SECOND.get(extension(url), _BYTES_A_SECOND["flac"])
