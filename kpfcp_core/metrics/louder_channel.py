"""Whether someone speaks much louder on another channel than on the one that was chosen."""

import functools
from collections.abc import Iterable

import numpy as np

from kpfcp_core.acoustics.estimates import RoomEstimator
from kpfcp_core.array_types import Samples
from kpfcp_core.metrics.meter_set import MeterSet
from kpfcp_core.metrics.scorer import Chunk, Meter, Scorer
from kpfcp_core.networks.surveyor.features import STEP
from kpfcp_core.weights.surveyor import load_surveyor

LOUDER_DB = 10
_RANGE_DB = 30  # what lies further under the chosen channel's loudest sound is background
_SPAN_STEPS = 4  # a quarter of a second, which is longer than any delay between microphones
_MIN_STEPS = 6


def has_louder_speech(blocks: Iterable[Samples], rate: int, channel: int) -> bool:
    """Read (samples, channels) blocks only as far as it takes to find such speech."""
    scorer = Scorer((), functools.partial(_LouderSpeechMeter, channel=channel))
    meters = MeterSet({"louder": scorer}, rate)
    meter = meters.meters["louder"]
    assert isinstance(meter, _LouderSpeechMeter)
    return any(meter.found for _ in meters.measure_and_yield(blocks)) or meter.found


class _LouderSpeechMeter(Meter):
    def __init__(self, rate: int, channel: int) -> None:
        self._channel, self.found = channel, False

    def add(self, chunk: Chunk) -> None:
        channels, span = chunk.channels_16k, _SPAN_STEPS * STEP
        if self.found or channels.shape[1] < span:
            return
        channels = channels[:, : channels.shape[1] // span * span]
        powers = channels.reshape(len(channels), -1, span).var(axis=2).repeat(_SPAN_STEPS, axis=1)
        own = powers[self._channel]
        threshold = np.maximum(own * 10 ** (LOUDER_DB / 10), own.max() * 10 ** (-_RANGE_DB / 10))
        for audio, is_louder in zip(channels, powers > threshold, strict=True):
            if is_louder.sum() >= _MIN_STEPS and not self.found:
                (estimator := RoomEstimator(load_surveyor())).add(audio)
                self.found = bool((is_louder & estimator.is_speech).sum() >= _MIN_STEPS)
