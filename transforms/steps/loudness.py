"""Brings an output to a loudness in LUFS, in flat memory, just before it is encoded."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.limiter import CEILING, count_reach, limit
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.loudness import LOUDNESS, LoudnessMeter
from kpfcp_core.metrics.meter_set import MeterSet
from kpfcp_core.metrics.room import ROOM
from kpfcp_core.metrics.scorer import Chunk, Context
from transforms.utterance import Utterance, get_blocks

_TOLERANCE_LU = 0.5
_AIM_LU = 0.1
_MAX_PASSES = 12
_MAX_MAKEUP_DB = 10
"""At most so much gain is added for what the limiter takes. More would crush the speech."""
_BACKGROUND_LUFS = -40
"""Anything quieter is raised only if it holds speech."""
_MIN_SPEECH_S, _MIN_SPEECH_SHARE = 0.5, 0.2  # either will do
_MAX_REMOVED_DB = 25
"""If drying took more than this from the loudness, what it left is a remnant of noise."""
_BLOCK_S = 4

_SILENT_NOTE = "Silent or without speech, so not raised to --loudness"
_LIMITED_NOTE = "Peaks were limited, so as to reach --loudness and not clip"
_MISSED_NOTE = f"Warning: over {_TOLERANCE_LU} LU under --loudness, which its peaks do not allow"


@dataclass
class LoudnessNormaliser:
    """A normaliser serves one output. Its results are set once `normalise` yields a block."""

    target_lufs: float | None
    """With None, the output passes unchanged."""
    utterance: Utterance
    gain_db: float = 0.0
    loudness_lufs: float | None = None
    note: str | None = None

    def normalise(self, blocks: Iterable[Samples], rate: int) -> Iterator[Samples]:
        """Yield the blocks with one gain, and limited only where that would make them clip."""
        if self.target_lufs is None:
            yield from blocks
            return
        with tempfile.SpooledTemporaryFile(1 << 21, prefix="kpfcp-") as file:
            spool = _Spool(file, blocks, rate)
            self.loudness_lufs = measured = spool.measure(None)
            if measured is None or self._is_background(measured, self.target_lufs):
                self.note = _SILENT_NOTE
                yield from spool.read(None)
            else:
                self._find_gain(spool, measured, self.target_lufs)
                yield from spool.read(self.gain_db)

    def _is_background(self, measured: float, target: float) -> bool:
        """Look for speech in the input, since what a method leaves of noise can resemble it."""
        if measured >= min(_BACKGROUND_LUFS, target):
            return False
        meters = MeterSet({"room": ROOM, "loudness": LOUDNESS}, self.utterance.sample_rate)
        before = meters.measure(get_blocks(self.utterance)).read().values
        share, lufs = before["speech_share"] or 0, before["loudness_lufs"] or measured
        has_speech = share >= _MIN_SPEECH_SHARE or share * meters.seconds >= _MIN_SPEECH_S
        return not has_speech or lufs - measured > _MAX_REMOVED_DB

    def _find_gain(self, spool: _Spool, measured: float, target: float) -> None:
        """Measure what each gain gives, since the limiter and the meter's gates are not linear."""
        most_db = target - measured + _MAX_MAKEUP_DB
        for _ in range(_MAX_PASSES):
            self.gain_db = min(self.gain_db + target - measured, most_db)
            measured = spool.measure(self.gain_db) or measured
            if abs(target - measured) < _AIM_LU or self.gain_db == most_db:
                break
        self.loudness_lufs = measured
        if abs(target - measured) > _TOLERANCE_LU:
            self.note = _MISSED_NOTE
        elif spool.peak * 10 ** (self.gain_db / 20) > CEILING:
            self.note = _LIMITED_NOTE


class _Spool:
    """A spool keeps a stream in a file, from which it can be read again with any gain."""

    def __init__(self, file: IO[bytes], blocks: Iterable[Samples], rate: int) -> None:
        self._file, self._rate = file, rate
        self._frames, self._channels, self.peak = 0, 1, 0.0
        for block in blocks:
            self._frames, self._channels = self._frames + len(block), block.shape[1]
            self.peak = max(self.peak, float(np.abs(block).max(initial=0)))
            file.write(block.astype(np.float32, copy=False).tobytes())

    def read(self, gain_db: float | None) -> Iterator[Samples]:
        """Yield the blocks as they came or, given a gain, with that gain and limited."""
        length, reach, width = _BLOCK_S * self._rate, count_reach(self._rate), 4 * self._channels
        for start in range(0, self._frames, length):
            lead = min(start, reach)
            self._file.seek((start - lead) * width)
            data = self._file.read((lead + length + reach) * width)
            block = np.frombuffer(data, np.float32).reshape(-1, self._channels)
            if gain_db is not None:
                block = limit(block * 10 ** (gain_db / 20), self._rate)
            yield block[lead : lead + length]

    def measure(self, gain_db: float | None) -> float | None:
        """Return the loudness of what `read` yields, or None if the standard calls it silence."""
        meter = LoudnessMeter(self._rate)
        for block in self.read(gain_db):
            if self._frames < 0.4 * self._rate:  # the meter needs 0.4 s, so repeat a shorter clip
                block = np.tile(block, (math.ceil(self._rate / self._frames), 1))
            meter.add(Chunk(block, block[:0], block[:0]))
        try:
            return meter.read("loudness_lufs", Context())
        except InputError:
            return None
