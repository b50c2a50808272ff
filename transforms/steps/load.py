"""An item -> its audio, its reference and its columns."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from schemas.records import Item
from transforms import storage
from transforms.audio.decode import Clip, Selection, open_clip
from transforms.utterance import Step, Utterance

IN_MEMORY_S = 2 * 3600
_STREAM_ABOVE_S = 45
_LENGTH_SLACK_S = 0.1


def begin(item: Item, *, crowded: bool = False) -> Utterance:
    """An utterance that is still to be loaded. `crowded` asks to stream it, whatever its length."""
    return Utterance(item.id, source=item.source, _notes={"item": item, "crowded": crowded})


def open_item(
    item: Item, channel: int | None, row: dict[str, Any] | None = None
) -> contextlib.AbstractContextManager[Clip]:
    row = table_row(item) if row is None else row
    source = _cell(item, row[item.audio_column]) if item.audio_column else item.source
    return open_clip(source, Selection(item.start_s, item.duration_s, channel))


def table_row(item: Item) -> dict[str, Any]:
    if item.table is None:
        return {}
    from transforms.storage import parquet

    return parquet.row(item.table, item.row)


@dataclass(frozen=True)
class Load(Step):
    stage, label = "load", "Load"

    channel: int | None = None
    with_reference: bool = False
    may_stream: bool = False
    """Leave a long recording unread, for the step that writes it to stream through the engine."""

    def apply(self, utterance: Utterance) -> Utterance:
        item: Item = utterance._notes["item"]
        if item.problem:
            raise InputError(item.problem)
        row = table_row(item)
        with open_item(item, self.channel, row) as clip:
            long = clip.seconds is None or clip.seconds * clip.channels > _STREAM_ABOVE_S
            stream = self.may_stream and (long or utterance._notes["crowded"])
            audio = None if stream else clip.read(IN_MEMORY_S)
        reference = None
        if self.with_reference and audio is not None:
            audio, reference = _align(audio, self._reference(item, row, clip.rate), clip.rate)
        columns = row if item.table else item.columns or {}
        loaded = replace(
            utterance, audio=audio, sample_rate=clip.rate, reference=reference, columns=columns
        )
        return loaded._note(
            depth=clip.depth, channels=clip.channels, seconds=clip.seconds, channel=self.channel
        )

    def _reference(self, item: Item, row: dict[str, Any], rate: int) -> Samples:
        held = row.get("reference")
        source = _cell(item, held) if isinstance(held, dict) else item.reference
        if source is None:
            raise InputError("it has no reference")
        try:
            with open_clip(source, Selection(item.start_s, item.duration_s)) as clip:
                reference = resample(clip.read(IN_MEMORY_S), clip.rate, rate)
        except InputError as error:
            raise InputError(f"its reference {item.reference or 'cell'}: {error}") from error
        if self.channel is not None and self.channel < clip.channels:
            return reference[:, [self.channel]]
        return reference


def _cell(item: Item, cell: dict[str, Any] | None) -> str | bytes:
    if cell and cell.get("bytes") is not None:
        return bytes(cell["bytes"])
    if cell and cell.get("path") and item.table:
        return storage.resolve(cell["path"], item.table)
    raise InputError("its audio cell is empty")


def _align(audio: Samples, reference: Samples, rate: int) -> tuple[Samples, Samples]:
    if reference.shape[1] not in (1, audio.shape[1]):
        raise InputError(
            f"it has {audio.shape[1]} channels, and its reference {reference.shape[1]}"
        )
    if abs(len(audio) - len(reference)) > _LENGTH_SLACK_S * rate:
        raise InputError(
            f"it lasts {len(audio) / rate:.2f} s, and its reference {len(reference) / rate:.2f} s: "
            "a pair must be aligned"
        )
    fitted = np.pad(reference, ((0, max(len(audio) - len(reference), 0)), (0, 0)))[: len(audio)]
    return audio, np.broadcast_to(fitted, audio.shape)
