"""Normalises transcripts with Whisper's normalisers, splits them into words, and counts errors."""

import functools
import unicodedata
from collections.abc import Callable

_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}ー\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}"
_WORD = rf"(?=[{_UNSPACED}])\X|[^\s{_UNSPACED}]+"


def split_words(text: str, language: str | None) -> list[str]:
    """Return the normalised words. In a script without spaces, each character counts as one."""
    import regex

    straight = text.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    words = regex.findall(_WORD, _make_normaliser(language in ("en", "eng"))(straight))
    return [x for x in words if any(map(str.isalnum, x))]  # it leaves a dot of a final ellipsis


def count_word_errors(reference: list[str], hypothesis: list[str]) -> int:
    """Return the fewest substitutions, deletions and insertions that turn one into the other."""
    import jiwer

    counts = jiwer.process_words(" ".join(reference), " ".join(hypothesis))
    return counts.substitutions + counts.deletions + counts.insertions


@functools.cache
def _make_normaliser(english: bool) -> Callable[[str], str]:
    from transformers.models.whisper import english_normalizer

    if english:  # the list of British spellings comes only with some models, so none gets it
        return english_normalizer.EnglishTextNormalizer({})
    normaliser = english_normalizer.BasicTextNormalizer()
    normaliser.clean = _blank_punctuation
    return normaliser


def _blank_punctuation(text: str) -> str:
    """Whisper's own rule blanks combining marks too, which are the vowels of Hindi and Thai."""
    composed = unicodedata.normalize("NFKC", text)
    return "".join(" " if unicodedata.category(x)[0] in "PS" else x for x in composed)
