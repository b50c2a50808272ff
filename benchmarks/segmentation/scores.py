"""This module scores segments against the labels of the episodes that they were cut from."""

from collections import Counter

from benchmarks.segmentation.episodes import LABEL_S
from kpfcp_core.array_types import RealArray
from kpfcp_core.settings import Range

HEADER = (
    "speech inside segments",
    "cuts inside a word",
    "segments of music alone",
    "of noise alone",
    "music inside segments",
    "lengths out of range",
)
_MIN_SPEECH_S = 0.1


def count(
    segments: list[Range], is_speech: RealArray, is_music: RealArray, lengths_s: Range
) -> Counter[str]:
    """Count one episode's labels, cuts and segments. Two segments that touch share one cut."""
    counts = Counter(speech=is_speech.sum(), music=is_music.sum(), segments=len(segments))
    cuts = set()
    for start_s, duration_s in segments:
        start, end = round(start_s / LABEL_S), round((start_s + duration_s) / LABEL_S)
        speech, music = is_speech[start:end].sum(), is_music[start:end].sum()
        counts.update(kept_speech=speech, kept_music=music)
        if speech * LABEL_S < _MIN_SPEECH_S:
            counts["music_alone" if music else "noise_alone"] += 1
        counts["out_of_range"] += not lengths_s[0] <= duration_s <= lengths_s[1]
        cuts |= {start, end} - {0, len(is_speech)}
    in_word = [at for at in cuts if is_speech[at - 1 : at + 1].all()]
    counts.update(cuts=len(cuts), in_word=len(in_word))
    return counts


def format_counts(counts: Counter[str]) -> list[str]:
    return [
        f"{counts['kept_speech'] / counts['speech']:.1%}",
        f"{counts['in_word'] / counts['cuts']:.1%} of {counts['cuts']}",
        f"{counts['music_alone']} of {counts['segments']}",
        str(counts["noise_alone"]),
        f"{counts['kept_music'] / counts['music']:.1%}",
        str(counts["out_of_range"]),
    ]
