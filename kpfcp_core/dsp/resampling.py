"""Changing the sample rate, without shifting the signal."""

import functools
import math
from collections.abc import Iterable, Iterator

import numpy as np
import soxr

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.live_resampler import REACH_S, LiveResampler


def resample(audio: Samples, rate: int, new_rate: int) -> Samples:
    return audio if rate == new_rate else soxr.resample(audio, rate, new_rate)


def make_resampler(rate: int, new_rate: int, *, live: bool) -> LiveResampler | soxr.ResampleStream:
    """Make a resampler for one channel's stream."""
    return LiveResampler(rate, new_rate) if live else soxr.ResampleStream(rate, new_rate, 1)


def add_resampling_latency(latency: int, own_rate: int, rate: int, *, live: bool) -> int:
    """Return the latency at `rate` of a process whose latency at `own_rate` is given."""
    if rate == own_rate:
        return latency
    there, back = _measure_delay_s(rate, own_rate, live), _measure_delay_s(own_rate, rate, live)
    return math.ceil(((latency + 1) / own_rate + there + back) * rate)


@functools.cache
def _measure_delay_s(rate: int, new_rate: int, live: bool) -> float:
    """Return the most by which a resampler's output trails. For soxr, only a trial shows it."""
    if live:
        return REACH_S
    stream, chunk = soxr.ResampleStream(rate, new_rate, 1), np.zeros(rate // 1000, np.float32)
    due = np.cumsum([len(stream.resample_chunk(chunk)) for _ in range(4000)]) / new_rate
    return float(np.max(np.arange(2, 4002) * len(chunk) / rate - due))


def resample_blocks(
    blocks: Iterable[Samples], rate: int, new_rate: int, channels: int
) -> Iterator[Samples]:
    """Resample a stream of float32 (samples, channels)."""
    if rate == new_rate:
        yield from blocks
        return
    stream = soxr.ResampleStream(rate, new_rate, channels)
    for block in blocks:
        yield stream.resample_chunk(np.ascontiguousarray(block))
    yield stream.resample_chunk(np.zeros((0, channels), np.float32), last=True)
