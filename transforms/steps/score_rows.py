"""This module reads an utterance's meters into its rows of `survey` and `quality`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kpfcp_core.metrics.meter_set import MeterSet
from kpfcp_core.metrics.scorer import Context
from transforms.corpora.manifests.columns import list_text_columns
from transforms.stages import enter_stage
from transforms.utterance import Meters, Utterance, escape_undecodable


def find_transcript(columns: Mapping[str, Any]) -> str | None:
    """Return the first transcript that is not blank. A corpus of digits may store numbers."""
    values = (columns[name] for name in list_text_columns(columns))
    texts = (str(x) for x in values if isinstance(x, str | int))
    return next(filter(str.strip, texts), None)


def build_survey_row(utterance: Utterance, meters: MeterSet) -> dict[str, Any]:
    """Build the measured part of a row, once the meters have had the utterance's audio."""
    row, reasons = meters.read(Context(transcript=find_transcript(utterance.columns)))
    row |= {"reason": _join_reasons(reasons), "duration_s": meters.seconds}
    item, header, audio = utterance.item, utterance.header, utterance.audio
    if item and item.audio_column:  # it must lead to this audio, and not to what that came from
        row["source"] = escape_undecodable(f"{item.table}#{item.row}")
    shape = np.asarray(audio).shape
    channels = header.channels if header and audio is None else math.prod(shape[1:])
    return row | {"sample_rate": utterance.sample_rate, "channels": channels}


def build_quality_row(
    meters: Meters, method: str, rate: int, gain_db: float, transcript: str | None = None
) -> dict[str, Any]:
    """Build one method's row. Its output was written at this rate, and with this gain."""
    output = Context(None, None, meters.before.meters, transcript, gain_db, rate)
    with enter_stage("quality"):  # a recogniser and a user's scorer do their work when read
        before = meters.before.read(Context(transcript=transcript))
        after = meters.after[method].read(output)
    row: dict[str, Any] = {"method": method, "duration_s": meters.before.seconds}
    reasons = {}
    for when, readings in {"before": before, "after": after}.items():
        for name, value in readings.values.items():
            column = f"{name}_{when}" if name in before.values else name
            row[column] = value
            if name in readings.reasons:
                reasons[column] = readings.reasons[name]
    return row | {"reason": _join_reasons(reasons)}


def _join_reasons(reasons: dict[str, str]) -> str | None:
    """Give each reason once, after the columns that it explains."""
    columns: dict[str, list[str]] = {}
    for name, reason in reasons.items():
        columns.setdefault(reason, []).append(name)
    return "; ".join(f"{', '.join(names)}: {reason}" for reason, names in columns.items()) or None
