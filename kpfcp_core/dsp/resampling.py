"""Changing the sample rate, without shifting the signal."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.live_resampler import REACH_S, LiveResampler


def resample(audio: Samples, rate: int, new_rate: int) -> Samples:
    return audio if rate == new_rate else soxr.resample(audio, rate, new_rate)


def resampler(rate: int, new_rate: int, *, live: bool) -> LiveResampler | soxr.ResampleStream:
    """For one channel's stream."""
    return LiveResampler(rate, new_rate) if live else soxr.ResampleStream(rate, new_rate, 1)


def held_back_s(rate: int, new_rate: int, *, live: bool) -> float:
    """The most by which that resampler's output trails. For soxr's, only a trial shows it."""
    if live:
        return REACH_S
    stream, chunk = soxr.ResampleStream(rate, new_rate, 1), np.zeros(rate // 1000, np.float32)
    due = np.cumsum([len(stream.resample_chunk(chunk)) for _ in range(4000)]) / new_rate
    return float(np.max(np.arange(2, 4002) * len(chunk) / rate - due))


def resample_blocks(
    blocks: Iterable[Samples], rate: int, new_rate: int, channels: int
) -> Iterator[Samples]:
    """The same for a stream of float32 (samples, channels)."""
    if rate == new_rate:
        yield from blocks
        return
    stream = soxr.ResampleStream(rate, new_rate, channels)
    for block in blocks:
        yield stream.resample_chunk(np.ascontiguousarray(block))
    yield stream.resample_chunk(np.zeros((0, channels), np.float32), last=True)
