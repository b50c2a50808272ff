"""Runs several scorers in one pass over a recording, in flat memory."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.checks import as_float, check_rate
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.scorer import Chunk, Context, Meter, Need, Scorers
from kpfcp_core.settings import SAMPLE_RATE

_CHUNK_S = 24  # a whole number of the surveyor's steps


class Readings(NamedTuple):
    """Holds the values by column, and the reason for each that is None."""

    values: dict[str, Any]
    reasons: dict[str, str]


class MeterSet:
    """Holds the scorers' meters for one recording. The sizes of its blocks change no value."""

    def __init__(self, scorers: Scorers, rate: int) -> None:
        self.scorers, self._rate = scorers, check_rate(rate)
        self.meters = {name: scorer.make_meter(self._rate) for name, scorer in scorers.items()}
        self.seconds = 0.0
        self._audible = False

    def follow(self, before: "MeterSet") -> Self:
        """Prepare to measure a method's output, given the meters that measured its input."""
        for name, meter in self.meters.items():
            meter.follow(before.meters[name])
        return self

    def measure(self, blocks: Iterable[Samples]) -> Self:
        """Give a whole recording to the meters."""
        for _ in self.measure_and_yield(blocks):
            pass
        return self

    def measure_and_yield(self, blocks: Iterable[Samples]) -> Iterator[Samples]:
        """Give a whole recording to the meters, and yield its blocks unchanged."""
        length, buffered, count = _CHUNK_S * self._rate, [], 0
        for block in blocks:
            audio = as_float(block)
            buffered.append(audio[:, None] if audio.ndim == 1 else audio)
            count += len(audio)
            if count >= 1.5 * length:  # so that the last chunk is never very short
                rest = np.concatenate(buffered)
                while len(rest) >= 1.5 * length:
                    self._add_chunk(rest[:length])
                    rest = rest[length:]
                buffered, count = [rest], len(rest)
            yield block
        if count:
            self._add_chunk(np.concatenate(buffered))

    def read(self, context: Context | None = None) -> Readings:
        """Read every column. If the recording is digital silence, that is the reason given."""
        values, reasons = read_meters(self.scorers, self.meters, context or Context())
        for scorer in self.scorers.values():
            if not (self._audible or scorer.needs):
                reasons |= {x.name: "it is silent" for x in scorer.columns if x.name in reasons}
        return Readings(values, reasons)

    def _add_chunk(self, audio: Samples) -> None:
        self.seconds += len(audio) / self._rate
        self._audible |= bool(audio.any())
        channels = np.ascontiguousarray(resample(audio, self._rate, SAMPLE_RATE).T)
        loudest = channels[channels.var(axis=1).argmax() if channels.size else 0]
        for meter in self.meters.values():
            meter.add(Chunk(audio, channels, loudest))


def read_meters(scorers: Scorers, meters: dict[str, Meter], context: Context) -> Readings:
    """Read every column. Scorers that need the input are skipped when it is the input itself."""
    readings = Readings({}, {})
    for name, scorer in scorers.items():
        if Need.INPUT in scorer.needs and not context.input_meters:
            continue
        for column in scorer.columns:
            try:
                if Need.TRANSCRIPT in scorer.needs and context.transcript is None:
                    raise InputError("it has no transcript")
                readings.values[column.name] = meters[name].read(column.name, context)
            except InputError as error:
                readings.values[column.name], readings.reasons[column.name] = None, str(error)
    return readings
