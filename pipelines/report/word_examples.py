"""Picks the inputs whose words changed most, with their players and their marked transcripts."""

import difflib
import posixpath
import re
from typing import Any, NamedTuple

import numpy as np

from pipelines.report.examples import Example, label_output, load_example
from pipelines.report.word_errors import WordCounts
from schemas.run import Run
from transforms.steps.score_rows import find_transcript
from transforms.storage import parquet
from transforms.storage.dataset import Dataset

_MOST_CHANGED = 3
_SECONDS = 30
_MAX_CHARACTERS = 1000
_PIECE = re.compile(r"[\u0e00-\u0eff\u3040-\u9fff]|\w+(?:'\w+)?|.", re.DOTALL)
"""Text is compared by words, but Thai, Lao, Japanese and Chinese by characters."""


class MarkedText(NamedTuple):
    """Each piece of the text comes with whether it differs from the text that it is held to."""

    label: str
    pieces: list[tuple[str, bool]]
    errors: int | None = None


def pick_word_examples(
    dataset: Dataset, run: Run, counts: WordCounts
) -> list[tuple[Example, list[MarkedText]]]:
    """Pick the inputs in which any method changed most words, and the one that it harmed most."""
    changed = counts.columns["asr_words_changed"].max(axis=0)
    order = np.argsort(-changed, kind="stable")[:_MOST_CHANGED]
    chosen = {int(x): f"Words changed: {changed[x]:,.0f}" for x in order if changed[x]}
    added = counts.columns["word_errors_after"] - counts.columns["word_errors_before"]
    if (harm := np.nan_to_num(added).max(axis=0)).max() > 0:
        chosen.setdefault(int(harm.argmax()), f"Most errors added: {harm.max():,.0f}")
    examples = []
    for index, caption in chosen.items():
        file = counts.files[counts.columns["file"][0, index]]
        rows = [parquet.read_row(file, row) for row in counts.columns["row"][:, index].tolist()]
        shard = posixpath.basename(file).removesuffix(".parquet")
        example = load_example(dataset, run, shard, rows[0]["id"], _SECONDS)
        example.caption = ". ".join(filter(None, [caption, example.caption]))
        examples.append((example, _mark_transcripts(rows)))
    return examples


def _mark_transcripts(rows: list[dict[str, Any]]) -> list[MarkedText]:
    """Hold what was heard to the transcript or, without one, to what was heard before."""
    before, spoken = rows[0]["asr_text_before"], find_transcript(rows[0])
    heard = [("Before", before, rows[0].get("word_errors_before"))]
    heard += [
        (label_output(x["method"]), x["asr_text_after"], x.get("word_errors_after")) for x in rows
    ]
    texts = [("Transcript", spoken, None), *heard] if spoken else heard
    return [MarkedText(label, _mark(x, spoken or before), errors) for label, x, errors in texts]


def _mark(text: str, reference: str) -> list[tuple[str, bool]]:
    pieces = _PIECE.findall(text[:_MAX_CHARACTERS])
    places = [index for index, piece in enumerate(pieces) if piece[0].isalnum()]
    expected = [x for x in _PIECE.findall(reference[: 2 * _MAX_CHARACTERS]) if x[0].isalnum()]
    matcher = difflib.SequenceMatcher(
        None, [pieces[x].lower() for x in places], [x.lower() for x in expected], autojunk=False
    )
    marked = set(places)
    for start, _, length in matcher.get_matching_blocks():
        marked -= set(places[start : start + length])
    ellipsis = [(" …", False)] if len(text) > _MAX_CHARACTERS else []
    return [(piece, index in marked) for index, piece in enumerate(pieces)] + ellipsis
