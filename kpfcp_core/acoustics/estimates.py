"""A recording's room and noise, estimated from its speech alone."""

from __future__ import annotations

import functools
import hashlib
import math

import numpy as np

from kpfcp_core.arrays import Real, Samples, Tensors
from kpfcp_core.errors import InputError
from kpfcp_core.networks.surveyor.features import STEP, describe, step_powers
from kpfcp_core.networks.surveyor.model import C50_RANGE_DB, SNR_RANGE_DB, listen
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.weights import SHIPPED, unpack

SURVEYOR = SHIPPED.with_name("surveyor.safetensors")
STEP_S = STEP / SAMPLE_RATE
LEAST_SPEECH_S = 0.8
_LEAST_SPEECH_A_PIECE_S = 0.5
_LEAST_STEPS = 4  # the network's widest layer reaches so far
_MOST_STEPS = 125  # 8 s: it was trained on 6 at most


@functools.cache
def surveyor_weights() -> Tensors:
    tensors, _ = unpack("surveyor", SURVEYOR.read_bytes())
    return {name: value.astype(np.float32) for name, value in tensors.items()}


def surveyor_digest() -> str:
    """SHA-256 of the weights, so that a dataset never mixes the estimates of two."""
    tensors = sorted(surveyor_weights().items())
    return hashlib.sha256(b"".join(value.tobytes() for _, value in tensors)).hexdigest()


class RoomEstimator:
    """Hears a recording, stretch by stretch. Each result raises InputError if it has no basis."""

    def __init__(self) -> None:
        self._speaking: list[Real] = []
        self._rooms: list[tuple[float, float, float]] = []
        """For each piece with speech: its seconds of speech, T60 and C50."""
        self._energy = self._noise_energy = 0.0

    def add(self, audio: Samples) -> None:
        """Some seconds of one channel, at 16 kHz."""
        steps = audio[: len(audio) // STEP * STEP].reshape(-1, STEP)
        if len(steps) < _LEAST_STEPS:
            self._speaking.append(np.zeros(len(steps), bool))
            return
        for piece in np.array_split(steps, math.ceil(len(steps) / _MOST_STEPS)):
            self._hear(piece.ravel() - np.median(piece.mean(axis=1)))  # an offset is no noise

    @property
    def speaking(self) -> Real:
        """For each step of 64 ms, whether someone speaks."""
        return np.concatenate([np.zeros(0, bool), *self._speaking])

    def speech_share(self) -> float:
        if len(speaking := self.speaking) < _LEAST_STEPS:
            raise InputError("it is too short to find speech in")
        return float(speaking.mean())

    def t60_s(self) -> float:
        return max(self._mean(1), 0.0)

    def c50_db(self) -> float:
        return float(np.clip(self._mean(2), *C50_RANGE_DB))

    def snr_db(self) -> float:
        self._require_speech()
        ratio = max(self._energy / self._noise_energy - 1, 1e-9)
        return float(np.clip(10 * math.log10(ratio), *SNR_RANGE_DB))

    def _hear(self, piece: Samples) -> None:
        powers = step_powers(piece)
        if powers.sum() < 1e-24:
            self._speaking.append(np.zeros(len(powers), bool))
            return
        heard = listen(np, surveyor_weights(), describe(piece)[None], powers[None])
        self._speaking.append(speaking := (heard.speech_logit[0] > 0) & (powers > 0))
        speech_s, snr_db = speaking.sum() * STEP_S, heard.step_snr_db[0]
        if speech_s >= _LEAST_SPEECH_A_PIECE_S:
            self._rooms.append((speech_s, heard.t60_s[0], min(heard.c50_db[0], C50_RANGE_DB[1])))
            snr_db = heard.snr_db[0]
        self._energy += powers.sum()
        self._noise_energy += (powers / (1 + 10 ** (snr_db / 10))).sum()

    def _mean(self, column: int) -> float:
        self._require_speech()
        rooms = np.array(self._rooms, float)
        return float(np.average(rooms[:, column], weights=rooms[:, 0]))

    def _require_speech(self) -> None:
        if sum(speech_s for speech_s, _, _ in self._rooms) >= LEAST_SPEECH_S:
            return
        if self.speech_share() == 0:
            raise InputError("no speech was found")
        raise InputError(f"it has under {LEAST_SPEECH_S:g} s of speech")
