"""A recording's room and noise, estimated from its speech alone."""

import math

import numpy as np

from kpfcp_core.array_types import RealArray, Samples, Tensors
from kpfcp_core.errors import InputError
from kpfcp_core.networks.surveyor.features import STEP, compute_step_powers, extract_features
from kpfcp_core.networks.surveyor.model import C50_RANGE_DB, SNR_RANGE_DB, forward
from kpfcp_core.settings import SAMPLE_RATE

_STEP_S = STEP / SAMPLE_RATE
_MIN_SPEECH_S = 0.8
_MIN_SPEECH_PER_PIECE_S = 0.5
_MIN_STEPS = 4  # the network's widest layer reaches so far
_MAX_STEPS = 125  # 8 s: it was trained on 6 at most


class RoomEstimator:
    """Takes a recording in chunks. An estimate raises InputError if there is too little speech."""

    def __init__(self, surveyor: Tensors) -> None:
        self._surveyor = surveyor
        self._is_speech: list[RealArray] = []
        self._rooms: list[tuple[float, float, float]] = []
        """Each piece with speech adds its seconds of speech, its T60 and its C50."""
        self._energy = self._noise_energy = 0.0

    def add(self, audio: Samples) -> None:
        """Take in the next seconds of one channel, at 16 kHz."""
        steps = audio[: len(audio) // STEP * STEP].reshape(-1, STEP)
        if len(steps) < _MIN_STEPS:
            self._is_speech.append(np.zeros(len(steps), bool))
            return
        for piece in np.array_split(steps, math.ceil(len(steps) / _MAX_STEPS)):
            self._add_piece(piece.ravel() - np.median(piece.mean(axis=1)))  # DC is not noise

    @property
    def is_speech(self) -> RealArray:
        """The array is true for each step of 64 ms in which someone speaks."""
        return np.concatenate([np.zeros(0, bool), *self._is_speech])

    def estimate_speech_share(self) -> float:
        if len(is_speech := self.is_speech) < _MIN_STEPS:
            raise InputError("it is too short to find speech in")
        return float(is_speech.mean())

    def estimate_t60_s(self) -> float:
        return max(self._average(1), 0.0)

    def estimate_c50_db(self) -> float:
        return float(np.clip(self._average(2), *C50_RANGE_DB))

    def estimate_snr_db(self) -> float:
        self._require_speech()
        ratio = max(self._energy / self._noise_energy - 1, 1e-9)
        return float(np.clip(10 * math.log10(ratio), *SNR_RANGE_DB))

    def _add_piece(self, piece: Samples) -> None:
        powers = compute_step_powers(piece)
        if powers.sum() < 1e-24:
            self._is_speech.append(np.zeros(len(powers), bool))
            return
        output = forward(np, self._surveyor, extract_features(piece)[None], powers[None])
        self._is_speech.append(is_speech := (output.speech_logit[0] > 0) & (powers > 0))
        speech_s, snr_db = is_speech.sum() * _STEP_S, output.step_snr_db[0]
        if speech_s >= _MIN_SPEECH_PER_PIECE_S:
            self._rooms.append((speech_s, output.t60_s[0], min(output.c50_db[0], C50_RANGE_DB[1])))
            snr_db = output.snr_db[0]
        self._energy += powers.sum()
        self._noise_energy += (powers / (1 + 10 ** (snr_db / 10))).sum()

    def _average(self, column: int) -> float:
        self._require_speech()
        rooms = np.array(self._rooms, float)
        return float(np.average(rooms[:, column], weights=rooms[:, 0]))

    def _require_speech(self) -> None:
        if sum(speech_s for speech_s, _, _ in self._rooms) >= _MIN_SPEECH_S:
            return
        if self.estimate_speech_share() == 0:
            raise InputError("no speech was found")
        raise InputError(f"it has under {_MIN_SPEECH_S:g} s of speech")
