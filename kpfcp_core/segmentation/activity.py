"""Runs a detector of speech along a recording of any length and any channels, window by window."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.segmentation import silero, surveyor
from kpfcp_core.segmentation.silero import FRAME
from kpfcp_core.settings import SAMPLE_RATE

FRAME_S = FRAME / SAMPLE_RATE
_NETWORKS = {"silero": silero.detect, "surveyor": surveyor.detect}
_BEFORE, _KEPT, _AFTER = 32, 216, 8
"""A window has these frames. Those before and after only give the detector some context."""
_WINDOW = (_BEFORE + _KEPT + _AFTER) * FRAME
_CLIPS_PER_BATCH = 8
_RMS = 0.05
_SILENT_RMS = 1e-7


@dataclass(frozen=True)
class Detector:
    """A detector is a network, `silero` or `surveyor`, with the file of its weights."""

    name: str
    weights: bytes = field(repr=False)

    def measure_activity(self, blocks: Iterable[Samples]) -> RealArray:
        """Take (samples, channels) at 16 kHz, and return each frame's activity as (frames, 2).

        The first column is the probability that some channel has speech, and the second the level
        in dB. The last frames are silence from beyond the recording's end.
        """
        windows, parts = _cut_windows(blocks), [np.zeros((0, 2), np.float16)]
        for first in windows:
            others = itertools.islice(windows, max(_CLIPS_PER_BATCH // len(first) - 1, 0))
            batch = np.stack([first, *others])  # (windows, channels, samples)
            powers = batch.reshape(*batch.shape[:2], -1, FRAME).var(-1)
            speech = self._detect(batch, powers)
            activity = np.stack([speech.max(1), 10 * np.log10(powers.max(1) + _SILENT_RMS**2)], -1)
            parts.append(activity[:, _BEFORE:-_AFTER].reshape(-1, 2).astype(np.float16))
        return np.concatenate(parts)  # under 0.5 MB an hour

    def _detect(self, batch: Samples, powers: RealArray) -> RealArray:
        """Give the network every window at one level, so that a quiet talker counts like any."""
        rms, speech = np.sqrt(powers.mean(-1)), np.zeros(powers.shape, np.float32)
        is_heard = rms > _SILENT_RMS
        is_heard[:, 1:] &= (batch[:, 1:] != batch[:, :1]).any(-1)  # stereo is often mono, doubled
        if is_heard.any():
            clips = batch[is_heard]
            clips -= clips.mean(1, keepdims=True)
            clips *= _RMS / rms[is_heard][:, None]
            speech[is_heard] = _NETWORKS[self.name](self.weights, clips)
        return speech


def _cut_windows(blocks: Iterable[Samples]) -> Iterator[Samples]:
    """Yield (channels, samples) from fixed places, whatever the sizes of the blocks."""
    held: Samples | None = None
    for block in blocks:
        if held is None:
            held = np.zeros((block.shape[1], _BEFORE * FRAME), np.float32)
        held = np.concatenate([held, block.T], 1)
        while held.shape[1] >= _WINDOW:
            yield held[:, :_WINDOW]
            held = held[:, _KEPT * FRAME :]
    while held is not None and held.shape[1] > _BEFORE * FRAME:
        yield np.pad(held, ((0, 0), (0, _WINDOW - held.shape[1])))
        held = held[:, _KEPT * FRAME :]
