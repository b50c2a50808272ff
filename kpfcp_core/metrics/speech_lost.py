"""How far a method lowered the level where its input has speech, averaged over half seconds."""

import numpy as np

from kpfcp_core.array_types import RealArray
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Need, Scorer
from kpfcp_core.networks.surveyor.features import STEP

_SPAN_STEPS = 8  # half a second
_MAX_LOSS_DB = 40


class SpeechLostMeter(Meter):
    """Averages decibels, because a sum of energies would hide the loss of a quiet talker."""

    def __init__(self, rate: int) -> None:
        self.powers: list[RealArray] = []

    def add(self, chunk: Chunk) -> None:
        channels = chunk.channels_16k
        steps = channels[:, : channels.shape[1] // STEP * STEP].reshape(len(channels), -1, STEP)
        self.powers.append(steps.var(axis=2, dtype=float).mean(axis=0))

    def read(self, column: str, context: Context) -> float:
        is_speech = context.input_meters["room"].estimator.is_speech
        if not is_speech.any():
            raise InputError("no speech was found")
        powers = [np.concatenate(x.powers) for x in (context.input_meters["speech_lost"], self)]
        steps = np.flatnonzero(is_speech[: min(map(len, powers))])
        spans, counts = np.unique(steps // _SPAN_STEPS, return_counts=True)
        before, after = (np.bincount(steps // _SPAN_STEPS, x[steps])[spans] + 1e-30 for x in powers)
        losses_db = np.minimum(10 * np.log10(before / after), _MAX_LOSS_DB)
        return float(np.average(losses_db, weights=counts))


_COLUMN = Column("speech_lost_db", "Speech lost", "dB", better="lower", digits=1)
SPEECH_LOST = Scorer((_COLUMN,), SpeechLostMeter, Need.INPUT)
