"""Chooses the weights with which a recording's channels add up to one that loses no talker.

The weights hold for the whole recording, so that mixing changes neither a voice nor its room.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from kpfcp_core.array_types import RealArray, Samples

_FRAME_S = 0.2
_MAX_VALUES = 1 << 20
"""Beyond so many values, the covariances of every second frame are dropped."""
_RANGE_DB = 40  # quieter frames are taken for the noise floor
_OTHER_WEIGHTS = (-1.0, 1.0, 0.0, 0.4, -0.4)  # in order of preference
_MIN_IMPROVEMENT = 1.25


def choose_mix_weights(blocks: Iterable[Samples], rate: int) -> Samples:
    """Return a weight for each channel of a stream of (samples, channels).

    The weights are equal unless the channels then cancel. They keep the level that the sound has
    on its loudest channel, so equal channels give that same signal.
    """
    covariances = _measure_covariances(blocks, round(_FRAME_S * rate))
    loudest = covariances.diagonal(axis1=1, axis2=2).max(axis=1)
    audible = loudest > loudest.max() * 10 ** (-_RANGE_DB / 10)
    covariances, loudest = covariances[audible], loudest[audible]
    count = covariances.shape[1]
    weights = np.ones(count)
    if not len(loudest):
        return (weights / count).astype(np.float32)
    outliers = max(min(2, len(loudest) // 10), len(loudest) // 1000)  # a thump is not a talker

    def measure_worst_share(trial: RealArray) -> float:
        """Return the power that the worst frames keep, at most that of a talker on one channel."""
        shares = covariances @ trial @ trial / (loudest * max(trial @ trial, 1e-9))
        return min(float(np.sort(shares)[outliers]), 1 / count)

    best = measure_worst_share(weights)
    cancels = best < 0.5 / count  # two talkers at once cancel a little by chance
    for weight, channel in itertools.product(_OTHER_WEIGHTS, range(count)[::-1]) if cancels else ():
        trial = weights.copy()
        trial[channel] = weight
        if (share := measure_worst_share(trial)) > _MIN_IMPROVEMENT * max(best, 1e-3):
            weights, best = trial, share
    power = (covariances @ weights @ weights).sum()
    return (weights * np.sqrt(loudest.sum() / power)).astype(np.float32)


def _measure_covariances(blocks: Iterable[Samples], length: int) -> RealArray:
    """Return (frames, channels, channels), for frames of about `length` samples."""
    kept: list[RealArray] = []
    stride, numbers = 1, itertools.count()
    for block in filter(len, blocks):
        for frame in np.array_split(block, max(len(block) // length, 1)):
            if next(numbers) % stride == 0:
                centred = frame - frame.mean(axis=0, dtype=float)
                kept.append(centred.T @ centred / max(len(frame), length))
        while len(kept) * block.shape[1] ** 2 > _MAX_VALUES:
            kept, stride = kept[::2], 2 * stride
    return np.stack(kept)
