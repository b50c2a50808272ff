"""Praat's TextGrid, as a long or a short text file. Both hold the same values in the same order."""

import re
from collections.abc import Iterator

from kpfcp_core.errors import InputError
from transforms.corpora.annotations.cue import Cue, parse_seconds
from transforms.corpora.manifests.text_file import TextFile

# A value is a string, or a word that begins like a number. The rest only labels the values.
_TOKEN = re.compile(r'"(?P<string>(?:[^"]|"")*+)"|!.*|\[[^\]\n]*\]|(?P<number>[-+.]?\d\S*)|\w+')
_ALIGNMENT = re.compile(r"(?i)(?:(.*?)\s*[-_ ]\s*)?(word|phone|phoneme|syllable|ORT-MAU|MAU)s?")
_NO_SPEAKER = re.compile(
    r"(?i)(text|utterance|sentence|phrase|segment|transcript|transcription|speech|silence)s?|"
)
_PAUSES = ("", "sil", "sp", "<sil>", "<p:>", "silent", "<eps>")


def read(text: TextFile) -> Iterator[Cue]:
    """Read the labelled intervals. Words count only if no tier holds anything longer."""
    tiers = list(_read_tiers(_Values("\n".join(text.lines()))))
    alignments = [(_ALIGNMENT.fullmatch(name), cues) for name, cues in tiers]
    utterances = [
        cue._replace(speaker=None if _NO_SPEAKER.fullmatch(name) else name)
        for name, cues in tiers
        if not _ALIGNMENT.fullmatch(name)
        for cue in cues
    ]
    words = [
        cue._replace(speaker=match[1], is_word=True)
        for match, cues in alignments
        if match and match[2].lower() in ("word", "ort-mau")
        for cue in cues
    ]
    return iter(sorted(utterances or words, key=lambda cue: cue.start_s))


class _Values:
    """This hands out a file's values in order, and knows the `line` of the last."""

    def __init__(self, content: str) -> None:
        self._content, self._position, self.line = content, 0, 1
        self._tokens = (x for x in _TOKEN.finditer(content) if x.lastgroup)

    def take(self, kind: str) -> str:
        """Return the next value, which must be a `string` or a `number`, as `kind` says."""
        if (token := next(self._tokens, None)) is None:
            raise InputError(f"it breaks off after line {self.line}")
        self.line += self._content.count("\n", self._position, token.start())
        self._position = token.start()
        if token.lastgroup != kind:
            raise InputError(f"line {self.line} has {token[0][:40]!r}, where a {kind} is due")
        return token[kind].replace('""', '"')

    def take_count(self) -> int:
        if not (count := self.take("number")).isdecimal():
            raise InputError(f"line {self.line} has {count[:40]!r}, where a count is due")
        return int(count)

    def take_seconds(self) -> float:
        return parse_seconds(self.take("number"))


def _read_tiers(values: _Values) -> Iterator[tuple[str, list[Cue]]]:
    """Yield each tier's name, with its intervals that are not pauses. Points are passed over."""
    try:
        is_text = values.take("string").startswith("ooText") and values.take("string") == "TextGrid"
    except InputError:
        is_text = False
    if not is_text:
        raise InputError('it is not a TextGrid as Praat\'s "Save as text file" writes one')
    values.take_seconds(), values.take_seconds()
    for _ in range(values.take_count()):
        kind, name, cues = values.take("string"), values.take("string"), []
        values.take_seconds(), values.take_seconds()
        for _ in range(values.take_count()):
            start_s, line = values.take_seconds(), values.line
            end_s = values.take_seconds() if kind == "IntervalTier" else None
            label = " ".join(values.take("string").split())
            if end_s is not None and label.lower() not in _PAUSES:
                cues.append(Cue(line, start_s, end_s, label))
        yield name.strip(), cues
