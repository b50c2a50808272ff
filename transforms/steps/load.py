"""The step that loads an item's audio, reference and columns."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from schemas.records import Item
from transforms import storage
from transforms.audio.clip import join_blocks
from transforms.audio.decode import Clip, Selection
from transforms.audio.multi_file import open_recording
from transforms.corpora.containers.decoding import open_decoded
from transforms.corpora.containers.embedded_audio import (
    close_cached_archive,
    fetch_audio,
    read_audio_cell,
)
from transforms.stages import BlockStream
from transforms.steps.channels import watch_for_louder_speech
from transforms.storage import file_cache, parquet
from transforms.utterance import AudioHeader, Step, Utterance

IN_MEMORY_S = 2 * 3600
_LENGTH_TOLERANCE_S = 0.1


def start_utterance(item: Item) -> Utterance:
    """Return an utterance that is still to be loaded."""
    return Utterance(item.id, source=item.source, item=item)


@contextlib.contextmanager
def caching_inputs() -> Iterator[None]:
    """Within this, the open table, the open archive and local copies serve the next item too."""
    with file_cache.enable_cache(), contextlib.ExitStack() as stack:
        for clear in (parquet.clear_cache, close_cached_archive):
            clear()  # the file may have changed since this worker last read it
            stack.callback(clear)
        yield


@contextlib.contextmanager
def open_item(item: Item, channel: int | None, row: dict[str, Any] | None = None) -> Iterator[Clip]:
    """Open an item's audio. A channel that its manifest names takes precedence over `channel`."""
    with (
        fetch_audio(item, _read_table_row(item) if row is None else row) as source,
        open_decoded(source, item, channel) as clip,
    ):
        yield clip


def _read_table_row(item: Item) -> dict[str, Any]:
    if item.table is None:
        return {}
    return parquet.read_row(item.table, item.row)


@dataclass(frozen=True)
class Load(Step):
    """This step decodes an item's audio, and reads its columns and its reference."""

    stage, label = "load", "Load"

    channel: int | None = None
    with_reference: bool = False
    may_stream: bool = False
    """Give a long recording as a `stream`, which later steps extend, and not as `audio`."""
    stream_above_s: float = 45
    """A recording is long if its channels together last longer than this."""

    def apply(self, utterance: Utterance) -> Utterance:
        item = utterance.item
        assert item is not None
        if item.problem:
            raise InputError(item.problem)
        row = _read_table_row(item)
        with open_item(item, self.channel, row) as clip:
            is_long = clip.seconds is None or clip.seconds * clip.channels > self.stream_above_s
            header = AudioHeader(clip.channels, clip.depth, clip.seconds, clip.note)
            # A manifest's own choice of channel is taken as meant.
            is_watched = clip.leaves_out_channels and item.channel is None

            def read_blocks() -> Iterator[Samples]:
                if is_watched:
                    return self._read_watching_other_channels(item, row, header)
                return self._read_blocks(item, row)

            audio = None
            if not (self.may_stream and is_long):
                blocks = read_blocks() if is_watched else clip.blocks()
                audio = join_blocks(blocks, clip.rate, IN_MEMORY_S)
        reference = None
        if self.with_reference and audio is not None:
            audio, reference = _align(audio, self._read_reference(item, row, clip.rate), clip.rate)
        return replace(
            utterance,
            audio=audio,
            stream=BlockStream(self.stage, read_blocks) if audio is None else None,
            sample_rate=clip.rate,
            header=header.add_notes(),
            reference=reference,
            columns=(item.columns or {}) | _resolve_cell_paths(row, item.table or ""),
        )

    def _read_blocks(self, item: Item, row: dict[str, Any]) -> Iterator[Samples]:
        with open_item(item, self.channel, row) as clip:
            yield from clip.blocks()

    def _read_watching_other_channels(
        self, item: Item, row: dict[str, Any], header: AudioHeader
    ) -> Iterator[Samples]:
        """Yield the blocks of `channel`, and warn of any speech that it leaves out."""
        assert self.channel is not None
        done = 0
        try:
            with open_item(item, None, row) as clip:
                blocks = watch_for_louder_speech(clip.blocks(), clip.rate, self.channel, header)
                for block in blocks:
                    done += len(block)
                    yield block[:, [self.channel]]
        except InputError:  # the other channels may be damaged or too many, and are not needed
            for block in self._read_blocks(item, row):
                if done < len(block):
                    yield block[max(done, 0) :]
                done -= len(block)

    def _read_reference(self, item: Item, row: dict[str, Any], rate: int) -> Samples:
        cell = row.get("reference")
        source = (
            read_audio_cell(cell, item.table or "") if isinstance(cell, dict) else item.reference
        )
        if source is None:
            raise InputError("it has no reference")
        selection = Selection(item.start_s, item.duration_s)
        try:
            with open_recording(source, item.reference_microphones, selection) as clip:
                reference = resample(clip.read(IN_MEMORY_S), clip.rate, rate)
        except InputError as error:
            raise InputError(f"its reference {item.reference or 'cell'}: {error}") from error
        channel = self.channel if item.channel is None else item.channel
        if channel is not None and channel < clip.channels:
            return reference[:, [channel]]
        return reference


def _resolve_cell_paths(row: dict[str, Any], table: str) -> dict[str, Any]:
    """Make other audio columns' paths absolute, since they would lead nowhere from the output."""
    linked = {
        name: cell | {"path": storage.resolve(cell["path"], table)}
        for name, cell in row.items()
        if isinstance(cell, dict) and cell.get("bytes", b"") is None and cell.get("path")
    }
    return row | linked


def _align(audio: Samples, reference: Samples, rate: int) -> tuple[Samples, Samples]:
    if reference.shape[1] not in (1, audio.shape[1]):
        raise InputError(
            f"it has {audio.shape[1]} channels, and its reference {reference.shape[1]}"
        )
    if abs(len(audio) - len(reference)) > _LENGTH_TOLERANCE_S * rate:
        raise InputError(
            f"it lasts {len(audio) / rate:.2f} s, and its reference {len(reference) / rate:.2f} s: "
            "a pair must be aligned"
        )
    padded = np.pad(reference, ((0, max(len(audio) - len(reference), 0)), (0, 0)))[: len(audio)]
    return audio, np.broadcast_to(padded, audio.shape)
