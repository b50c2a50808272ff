"""Changing the sample rate, without shifting the signal."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

from kpfcp_core.arrays import Samples


def resample(audio: Samples, rate: int, new_rate: int) -> Samples:
    return audio if rate == new_rate else soxr.resample(audio, rate, new_rate)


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
