"""NIST's formats: RTTM says who speaks when, and STM also what they say."""

import re
from collections.abc import Iterator

from transforms.corpora.annotations.cue import Cue, parse_seconds
from transforms.corpora.manifests.text_file import TextFile

_LABELS = re.compile(r"<[^<>\s]*,[^<>]*>|<[A-Za-z]?\d?>|<NA>")  # as <o,f0,male>, and not <unk>
_NOT_SPEECH = ("ignore_time_segment_in_scoring", "inter_segment_gap", "excluded_region")


def read_rttm(text: TextFile) -> Iterator[Cue]:
    """Read the lines `SPEAKER file channel start duration <NA> <NA> speaker`."""
    for number, fields in _split_lines(text):
        if fields[0].upper() != "SPEAKER":  # the other types are words, noises and so on
            continue
        _, recording, channel, start, duration, _, _, speaker = [*fields, *["<NA>"] * 7][:8]
        start_s = parse_seconds(start)
        end_s, name = start_s + parse_seconds(duration), None if speaker == "<NA>" else speaker
        yield Cue(number, start_s, end_s, None, name, recording, channel)


def read_stm(text: TextFile) -> Iterator[Cue]:
    """Read the lines `file channel speaker start end <labels> words`."""
    for number, fields in _split_lines(text):
        recording, channel, speaker, start, end = [*fields, *[""] * 4][:5]
        words = fields[6:] if fields[5:] and _LABELS.fullmatch(fields[5]) else fields[5:]
        transcript = " ".join(words)
        if speaker.lower() not in _NOT_SPEECH and transcript.lower() not in _NOT_SPEECH:
            times = parse_seconds(start), parse_seconds(end)
            yield Cue(number, *times, transcript or None, speaker, recording, channel)


def _split_lines(text: TextFile) -> Iterator[tuple[int, list[str]]]:
    lines = ((number, line.lstrip("\ufeff")) for number, line in text.numbered_lines())
    return ((number, line.split()) for number, line in lines if line and not line.startswith(";"))
