"""Opening an item's audio as its corpus's own tools would: see `schemas.records.Decoding`."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.checks import check_channel, check_rate
from kpfcp_core.dsp.resampling import resample_blocks
from kpfcp_core.errors import InputError
from schemas.records import Conversion, Item
from transforms.audio.clip import Clip, Selection
from transforms.audio.multi_file import open_recording

_MARGIN_S = 0.1
"""So much audio on either side of a segment lets the resampler settle."""
_TIE_BREAK_S = 1e-10
"""With this, a time midway between two samples takes the later one, as it does in Lhotse."""
_CUT_SHORT = "Warning: a segment runs past the end of its recording, and was cut there"


@contextlib.contextmanager
def open_decoded(source: str | bytes, item: Item, channel: int | None) -> Iterator[Clip]:
    """Open an item's audio, found at `source`. Its own channel takes precedence over `channel`."""
    decoding, channel = item.decoding or {}, channel if item.channel is None else item.channel
    selection = usual = Selection(item.start_s, item.duration_s, channel)
    if decoding:
        start_s, duration_s = (x and x + _TIE_BREAK_S for x in (item.start_s, item.duration_s))
        tolerance_s = decoding.get("end_tolerance_s", usual.end_tolerance_s)
        selection = Selection(start_s, duration_s, channel, end_tolerance_s=tolerance_s)
    with contextlib.ExitStack() as stack:
        if conversion := decoding.get("conversion"):
            wider = _widen(selection)
            original = stack.enter_context(open_recording(source, item.microphones, wider))
            clip: Clip = _ConvertedClip(original, conversion, selection, wider)
        else:
            clip = stack.enter_context(open_recording(source, item.microphones, selection))
        is_short = (item.duration_s or 0) - clip.frames / clip.rate > usual.end_tolerance_s + 1e-3
        if is_short:
            clip.note = ". ".join(filter(None, (_CUT_SHORT, clip.note)))
        yield clip


def _widen(selection: Selection) -> Selection:
    """Select all channels, and a margin. It starts at a whole second: a sample at every rate."""
    start_s, duration_s = selection.start_s or 0, selection.duration_s
    first_s = max(math.floor(start_s - _MARGIN_S), 0)
    return Selection(
        first_s or None,
        duration_s and start_s - first_s + duration_s + _MARGIN_S,
        end_tolerance_s=selection.end_tolerance_s + _MARGIN_S,
    )


class _ConvertedClip(Clip):
    """A part of what a pipe would write. `original` holds the `wider` part of its file."""

    def __init__(
        self,
        original: Clip,
        conversion: Conversion,
        selection: Selection,
        wider: Selection,
    ) -> None:
        _check_description(original, conversion)
        self._original = original
        self._is_mixed = _needs_downmix(original.channels, conversion)
        available = 1 if self._is_mixed else original.channels
        self._channel = selection.channel
        if self._channel is not None:
            check_channel(self._channel, available)
        self.channels = available if self._channel is None else 1
        self.leaves_out_channels = self.channels < available
        self.rate = check_rate(conversion.get("sample_rate", original.rate))
        self.depth, self.note = original.depth, original.note
        self.has_exact_length = original.has_exact_length
        self._skipped = round(((selection.start_s or 0) - (wider.start_s or 0)) * self.rate)
        self.frames = round(original.frames * self.rate / original.rate) - self._skipped
        if original.seconds is None:
            self.frames = original.frames
        if self.frames <= 0:
            raise InputError("the segment starts after the end")
        if selection.duration_s is not None:
            self.frames = min(self.frames, max(round(selection.duration_s * self.rate), 1))

    def blocks(self) -> Iterator[Samples]:
        blocks = map(self._select_channels, self._original.blocks())
        position = -self._skipped
        for block in resample_blocks(blocks, self._original.rate, self.rate, self.channels):
            if len(part := block[max(-position, 0) : self.frames - position]):
                yield part
            if (position := position + len(block)) >= self.frames:
                return
        if position <= 0:
            raise InputError("the segment starts after the end")
        if self.has_exact_length:  # the resampler may round its length down
            yield np.zeros((self.frames - position, self.channels), np.float32)

    def _select_channels(self, block: Samples) -> Samples:
        if self._is_mixed:
            return block.mean(axis=1, keepdims=True)
        return block if self._channel is None else block[:, [self._channel]]


def _check_description(original: Clip, conversion: Conversion) -> None:
    """Refuse a pipe that overrides the file's header, since that changes the speed."""
    actual = (original.rate, original.channels)
    stated = (
        conversion.get("source_rate", actual[0]),
        conversion.get("source_channels", actual[1]),
    )
    if stated != actual:
        raise InputError(
            "its pipe takes {} Hz and {} channels for the file's {} and {}: that change of speed "
            "is not applied".format(*stated, *actual)
        )


def _needs_downmix(channels: int, conversion: Conversion) -> bool:
    wanted = conversion.get("channels", channels)
    if wanted != channels and (wanted > 1 or (channels > 2 and conversion.get("is_weighted"))):
        raise InputError(f"its pipe's mix of {channels} channels to {wanted} is not applied")
    return wanted != channels
