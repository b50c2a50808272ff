"""What was measured without a reference -> the rows of `survey` and `quality`."""

from __future__ import annotations

from typing import Any

from kpfcp_core.errors import InputError
from transforms.utterance import Assessed, Utterance, printable


def survey_row(utterance: Utterance) -> dict[str, Any]:
    assessed, header, item = utterance.assessed, utterance.header, utterance.item
    assert assessed and header and item
    values, reasons = assessed.before.measures()
    row: dict[str, Any] = {
        "reason": _joined(reasons),
        "duration_s": assessed.before.seconds,
        "sample_rate": utterance.sample_rate,
        "channels": header.channels,
    }
    if item.audio_column:  # the row must lead to this audio, and not to what that was made from
        row["source"] = printable(f"{item.table}#{item.row}")
    return row | values


def quality_row(assessed: Assessed, method: str, rate: int, gain_db: float) -> dict[str, Any]:
    """`rate` and `gain_db` are what writing did to the output, after it was measured."""
    before, after = assessed.before, assessed.after[method]
    row: dict[str, Any] = {"method": method, "duration_s": before.seconds}
    reasons: dict[str, str] = {}
    for when, measures in {"before": before.measures(), "after": after.measures()}.items():
        row |= {f"{name}_{when}": value for name, value in measures.values.items()}
        reasons |= {f"{name}_{when}": reason for name, reason in measures.reasons.items()}
    if row["loudness_lufs_after"] is not None:
        row["loudness_lufs_after"] += gain_db
    if row["bandwidth_hz_after"] is not None:
        row["bandwidth_hz_after"] = min(row["bandwidth_hz_after"], rate / 2)
    try:
        row["speech_lost_db"] = before.speech_lost_db(after)
    except InputError as error:
        reasons["speech_lost_db"] = str(error)
    return row | {"reason": _joined(reasons)}


def _joined(reasons: dict[str, str]) -> str | None:
    """Each reason once, after the columns that it explains."""
    columns: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        columns.setdefault(reason, []).append(name)
    return "; ".join(f"{', '.join(names)}: {reason}" for reason, names in columns.items()) or None
