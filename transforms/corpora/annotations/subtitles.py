"""SRT and WebVTT. One reader serves both, since files often mix their conventions."""

import html
import itertools
import re
from collections.abc import Iterator

from transforms.corpora.annotations.cue import Cue, parse_seconds
from transforms.corpora.manifests.text_file import TextFile

_CLOCK = r"(?:(\d{1,4}):)?([0-5]?\d):([0-5]?\d(?:[.,]\d+)?)"
_TIMES = re.compile(rf"{_CLOCK}\s*-->\s*{_CLOCK}(?:\s.*)?")
_BAD_TIMES = re.compile(r"[^\s:]*:\S*\s*-+ ?>.*|\d+:\d+:\d+[.,]\d.*")
_HEADING = re.compile(r"(WEBVTT|NOTE|STYLE|REGION)(\s.*)?")
_MARKUP = re.compile(r"</?[A-Za-z][^<>]*>|<[\d:.]+>|\{\\[^{}]*\}")
_WORD_TIME = re.compile(r"<[\d:.]+><c>")
_VOICE = re.compile(r"<v(?:\.[^\s<>]+)?\s+([^<>]+)>")
_BRACKETED_NAME = re.compile(r"\[([^\[\]]{1,40})\]:\s+(.+)")
_NAME = re.compile(r"([^\W\d][\w.'-]*(?: [\w.'-]+){0,3}):\s+(.+)")


def read(text: TextFile) -> Iterator[Cue]:
    found = _find_cues(text)
    # YouTube's captions time each word, and scroll: a cue begins with the last one's last line.
    scrolls = any(_WORD_TIME.search(line) for _, lines in found for line in lines)
    cues, shown = [], [""]
    for cue, lines in found:
        previous = shown[-1:]
        shown = [x for line in lines if (x := _remove_markup(line))]
        new = shown[1:] if scrolls and shown[:1] == previous else shown
        voices = {html.unescape(x).strip() for x in _VOICE.findall(" ".join(lines))}
        if new or cue.problem:
            speaker = voices.pop() if len(voices) == 1 else None
            cues.append(cue._replace(text=" ".join(new), speaker=speaker))

    # `Ann: hello` names a speaker only where that is the file's habit, unlike `Remember: go left`.
    named = sum(bool(_NAME.fullmatch(cue.text or "")) for cue in cues)
    pattern = _NAME if named > max(len(cues) / 2, 1) else _BRACKETED_NAME
    for cue in cues:
        match = None if cue.speaker else pattern.fullmatch(cue.text or "")
        yield cue._replace(speaker=match[1], text=match[2]) if match else cue


def _find_cues(text: TextFile) -> list[tuple[Cue, list[str]]]:
    """Return each cue's times, with its lines of text as they were written."""
    found: list[tuple[Cue, list[str]]] = []
    numbered = enumerate((line.strip().lstrip("\ufeff") for line in text.lines()), 1)
    for is_text, group in itertools.groupby(numbered, lambda x: bool(x[1])):
        block = list(group) if is_text else []
        starts = [
            at
            for at, (_, line) in enumerate(block)
            if _TIMES.fullmatch(line) or (at < 2 and _BAD_TIMES.fullmatch(line))
        ]
        lines = [line for _, line in block]
        for at, end in itertools.pairwise([*starts, len(block)]):
            end -= end < len(block) and lines[end - 1].isdigit()  # no empty line came between
            found.append((_parse_times(*block[at]), lines[at + 1 : end]))
        if starts or not block or _HEADING.fullmatch(lines[0]):
            continue
        if lines[0].isdigit() and len(lines) > 1:
            found.append((_parse_times(*block[1]), []))
        elif found and not lines[0].isdigit():  # the cue's text had an empty line in it
            found[-1][1].extend(lines)
    return found


def _parse_times(number: int, line: str) -> Cue:
    if not (match := _TIMES.fullmatch(line)):
        return Cue(
            number, problem=f"{line[:60]!r} is not of the form 00:01:02,500 --> 00:01:04,000"
        )
    start_s, end_s = (
        3600 * int(hours or 0) + 60 * int(minutes) + parse_seconds(seconds)
        for hours, minutes, seconds in (match.groups()[:3], match.groups()[3:])
    )
    return Cue(number, start_s, end_s)


def _remove_markup(line: str) -> str:
    spaced = re.sub(r"<(?i:br) ?/?>|\\[Nh]", " ", line)
    return " ".join(html.unescape(_MARKUP.sub("", spaced)).split())
