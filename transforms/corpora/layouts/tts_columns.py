"""Telling the columns of a table like LJSpeech's apart, since it has no header.

LJSpeech has `name|text|normalized text`, Coqui also takes `name||text`, Piper has
`name|speaker|text`, and others have `name|text|speaker`.
"""

import re
from collections import Counter
from typing import NamedTuple

from kpfcp_core.errors import InputError

SAMPLE_LINES = 2000
"""So many lines at the start decide."""

REMEDY = "add a header, such as `audio_file|speaker_name|text`"
_WORD = re.compile(r"[\u2e80-\ud7af]|[^\W_\u2e80-\ud7af]+")
"""A Chinese, Japanese or Korean character counts as a word."""
_SENTENCE_END = tuple(".!?,;:\"'”…。！？，।؟")  # noqa: RUF001
_LABEL_WORDS = 4
_NUMBER_WORD = re.compile(
    r"(?i)\b(zero|oh|one|two|three|four|five|six|seven|eight|nine|ten|eleven|twelve|\w+teen"
    r"|(twen|thir|for|fif|six|seven|eigh|nine)ty|hundred|thousand)\b"
)

Line = tuple[int, list[str]]
"""This is a line's number, and its cells after the name."""


class Columns(NamedTuple):
    names: tuple[str, ...]
    """These are the names of the cells that follow the file's."""
    is_guess: bool = False


def choose_columns(sample: list[Line]) -> Columns:
    """Choose by what the cells hold. Raise InputError, and name a line, if nothing shows it."""
    widths = Counter(len(cells) for _, cells in sample)
    width = max(widths, key=lambda x: (widths[x], x), default=2)
    lines = [(n, cells) for n, cells in sample if len(cells) >= 2 and cells[0] and cells[1]]
    extra = tuple(f"column_{x + 2}" for x in range(2, width))
    alike = sum(are_alike(*cells[:2]) for _, cells in lines)
    if width < 2 and not alike:
        return Columns(("text",))
    if 2 * alike >= len(lines):
        _refuse_speakers_among_texts(lines)
        return Columns(("text", "normalized_text", *extra))
    cells = [[row[x] if x < len(row) else "" for _, row in lines] for x in range(max(width, 2))]
    if chosen := _find_speaker_and_text(cells):
        return chosen
    if all(map(is_like_a_name, cells[0])) and not _repeats_in_pairs(*cells[:2]):
        number, (first, second, *_) = next(x for x in lines if not are_alike(*x[1][:2]))
        raise InputError(
            f"line {number} has {first!r} and {second!r}, and either could be its transcript: "
            f"{REMEDY}"
        )
    return Columns(("text", "normalized_text", *extra))


def _find_speaker_and_text(cells: list[list[str]]) -> Columns | None:
    """Look among the columns for a speaker, before the text as in Piper, or else after it."""
    is_name = [all(map(is_like_a_name, column)) for column in cells]
    later_texts = [x for x in range(1, len(cells)) if not is_name[x] and not _are_numbers(cells[x])]
    for speaker, text in ((0, later_texts[0] if len(later_texts) == 1 else 1), (1, 0)):
        speakers, texts = cells[speaker], cells[text]
        is_shown = _repeats_with_other_texts(speakers, texts)
        is_mutual = is_shown and _repeats_with_other_texts(texts, speakers)
        looks_so = is_name[speaker] and not is_name[text] and not _repeats_in_pairs(speakers, texts)
        if (is_shown and not is_mutual) or looks_so:
            names = [f"column_{x + 2}" for x in range(len(cells))]
            names[speaker], names[text] = "speaker", "text"
            return Columns(tuple(names), is_guess=not is_shown or names != ["speaker", "text"])
    return None


def are_alike(text: str, normalised: str) -> bool:
    """Say whether the second could be the first with its numbers and abbreviations spelt out."""
    if text == normalised:
        return True
    words, spelt = (_WORD.findall(x.casefold()) for x in (text, normalised))
    if not (kept := [word for word in words if not word[0].isdigit()]):
        numbers = len(_NUMBER_WORD.findall(normalised))
        return not words or words == spelt or 2 * numbers >= max(len(spelt), 1)
    shared = len([word for word in kept if word in spelt])
    return 2 * shared >= len(kept) and len(spelt) <= 2 * len(words) + 2 * len(
        re.findall(r"\d", text)
    )


def is_like_a_name(cell: str) -> bool:
    words = len(_WORD.findall(cell)) if " " in cell or not cell.isascii() else 1
    return words <= _LABEL_WORDS - (" " in cell) and not cell.endswith(_SENTENCE_END)


def _are_numbers(cells: list[str]) -> bool:
    return all(re.fullmatch(r"[\d\s.,]*", cell) for cell in cells)


def _repeats_with_other_texts(labels: list[str], texts: list[str]) -> bool:
    """A speaker says several things, whereas a text is normalised in one way."""
    said: dict[str, set[str]] = {}
    for label, text in zip(labels, texts, strict=True):
        said.setdefault(label, set()).add(text)
    return 2 * sum(len(said[label]) > 1 for label in labels) > len(labels)


def _repeats_in_pairs(first: list[str], second: list[str]) -> bool:
    """Say whether cells repeat, and always together, as a prompt and its spelling do."""
    pairs = set(zip(first, second, strict=True))
    return len(pairs) == len(set(first)) == len(set(second)) < len(first)


def _refuse_speakers_among_texts(lines: list[Line]) -> None:
    """Refuse a table that was joined from one of LJSpeech's form and one of Piper's."""
    said: dict[str, str] = {}
    for number, (first, second, *_) in lines:
        is_name = is_like_a_name(first) and not first[0].isdigit()
        if is_name and not are_alike(first, second) and said.setdefault(first, second) != second:
            raise InputError(
                f"line {number} seems to have the speaker {first!r} where other lines have their "
                f"transcript: give all lines the same columns, and {REMEDY}"
            )
