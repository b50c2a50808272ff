"""An item -> its audio, its reference and its columns."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from schemas.records import Item
from transforms import storage
from transforms.audio.decode import Clip, Selection, open_clip
from transforms.stages import Stream
from transforms.utterance import Header, Step, Utterance

IN_MEMORY_S = 2 * 3600
_LENGTH_SLACK_S = 0.1


def begin(item: Item) -> Utterance:
    """An utterance that is still to be loaded."""
    return Utterance(item.id, source=item.source, item=item)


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
    """Give a long recording as a `stream`, which later steps extend, and not as `audio`."""
    stream_above_s: float = 45
    """Summed over channels."""

    def apply(self, utterance: Utterance) -> Utterance:
        item = utterance.item
        assert item is not None
        if item.problem:
            raise InputError(item.problem)
        row = table_row(item)
        with open_item(item, self.channel, row) as clip:
            long = clip.seconds is None or clip.seconds * clip.channels > self.stream_above_s
            audio = None if self.may_stream and long else clip.read(IN_MEMORY_S)
        reference = None
        if self.with_reference and audio is not None:
            audio, reference = _align(audio, self._reference(item, row, clip.rate), clip.rate)
        return replace(
            utterance,
            audio=audio,
            stream=Stream(self.stage, lambda: self._blocks(item, row)) if audio is None else None,
            sample_rate=clip.rate,
            header=Header(clip.channels, clip.depth, clip.seconds),
            reference=reference,
            columns=row if item.table else item.columns or {},
        )

    def _blocks(self, item: Item, row: dict[str, Any]) -> Iterator[Samples]:
        with open_item(item, self.channel, row) as clip:
            yield from clip.blocks()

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
