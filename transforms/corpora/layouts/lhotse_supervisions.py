"""Which words of Lhotse's supervisions a cut holds. All times count from the cut's start."""

import json
from typing import Any, NamedTuple

from transforms.utterance import escape_undecodable

Object = dict[str, Any]

SHARED_FIELDS = ("speaker", "language", "gender")
"""These fields of a supervision become columns where all of a cut's supervisions agree."""

_TOLERANCE_S = 0.1
"""A supervision that sticks out by no more than this is whole."""


class HeldText(NamedTuple):
    text: str | None
    is_guess: bool = False


def is_whole(supervision: Object, seconds: float) -> bool:
    inside = _measure_overlap(supervision, seconds)
    outside = round(float(supervision.get("duration") or 0) - inside, 6)
    return outside <= 0 or (outside <= _TOLERANCE_S and outside < inside)


def find_held_text(supervision: Object, seconds: float) -> HeldText:
    """Return the part of a supervision's text that is spoken within a cut of this length."""
    if (text := supervision.get("text")) is None or is_whole(supervision, seconds):
        return HeldText(None if text is None else str(text))
    if words := _list_timed_words(supervision):
        return HeldText(" ".join(word for word, middle in words if 0 <= middle < seconds) or None)
    inside = _measure_overlap(supervision, seconds)
    return HeldText(str(text) if inside > supervision["duration"] / 2 else None, inside > 0)


def _measure_overlap(supervision: Object, seconds: float) -> float:
    start_s = float(supervision["start"])
    return max(min(start_s + float(supervision.get("duration") or 0), seconds) - max(start_s, 0), 0)


def _list_timed_words(supervision: Object) -> list[tuple[str, float]]:
    """List each word with its middle, unless the alignment does not lie in the supervision.

    That happens in Shar, which moves a cut's start to 0 and leaves its alignments as they were.
    """
    alignment = supervision.get("alignment") or {}
    items = alignment.get("word") or alignment.get("words") or []
    items = [[x["symbol"], x["start"], x["duration"]] if isinstance(x, dict) else x for x in items]
    items = [item for item in items if str(item[0]).strip()]
    symbols, middles = [str(x[0]) for x in items], [x[1] + x[2] / 2 for x in items]
    first_s = supervision["start"] - _TOLERANCE_S
    last_s = supervision["start"] + supervision["duration"] + _TOLERANCE_S
    if not all(first_s <= middle <= last_s for middle in middles):
        return []
    written = str(supervision["text"]).split()  # these keep their case and punctuation
    return list(zip(written if len(written) == len(symbols) else symbols, middles, strict=True))


def merge_supervisions(supervisions: list[Object], seconds: float) -> tuple[Object, bool]:
    """Return the columns that a cut's supervisions give, and whether its text is a guess."""
    texts, heard, is_guess = [], [], False
    for supervision in supervisions:
        start_s, text = supervision["start"], supervision.get("text")
        if start_s < 0 or start_s + supervision.get("duration", 0) > seconds:
            text, is_guessed = find_held_text(supervision, seconds)
            is_guess |= is_guessed
            inside = _measure_overlap(supervision, seconds)
            if text is None and inside <= min(seconds, supervision["duration"]) / 2:
                continue  # the cut only touches it, and is not its speaker's
        heard.append(supervision)
        if text is not None:
            texts.append(escape_undecodable(str(text)))
    columns = {"text": " ".join(texts) if texts else None}
    for name in SHARED_FIELDS:
        values = {escape_undecodable(str(x[name])) for x in heard if x.get(name) is not None}
        columns[name] = values.pop() if len(values) == 1 else None
    kept = [
        {k: v for k, v in x.items() if k not in ("recording_id", "channel")} for x in supervisions
    ]
    columns["supervisions"] = json.dumps(kept) if kept else None
    return columns, is_guess


def shift_alignment(supervision: Object, start_s: float) -> Object:
    """Count an alignment's times from the cut's start. Lhotse counts them from the recording's."""

    def shift(item: Any) -> Any:
        field = "start" if isinstance(item, dict) else 1
        item = item.copy()
        item[field] = round(item[field] - start_s, 8)
        return item

    if not (alignment := supervision.get("alignment")):
        return supervision
    return supervision | {"alignment": {k: list(map(shift, v)) for k, v in alignment.items()}}
