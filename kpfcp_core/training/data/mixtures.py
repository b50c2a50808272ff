"""GTCRN's training examples: speech, a room and noise, mixed on the fly.

The paper's conditions are image-method rooms and white noise. A wide recipe keeps them as the
bulk, and adds the shares below.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import soxr
from scipy.signal import butter, lfilter, sosfilt

from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import Response, draw_room, simulate_response
from kpfcp_core.array_types import Samples
from kpfcp_core.settings import SAMPLE_RATE, SNR_RANGE_DB, T60_RANGE_S, RoomRanges
from kpfcp_core.training.data.corpus import Corpus, TrainingClip

T = TypeVar("T")

_MEASURED_SHARE = 0.11
_DRY_SHARE = 0.05
_NOISELESS_SHARE = 0.10
_RECORDED_NOISE_SHARE = 0.10
_TELEPHONE_SHARE = 0.03
_OTHER_ROOMS = [  # each is one room in twelve: (ranges, T60)
    (RoomRanges((4.0, 4.0, 2.4), (6.0, 7.0, 3.0), (0.8, 1.8), (0.3, 1.8)), (0.15, 0.45)),
    (RoomRanges((8.5, 8.5, 3.0), (14.0, 14.0, 5.0), (1.0, 2.0), (2.0, 4.0)), (0.3, 1.2)),
]
_TELEPHONE = butter(6, [300, 3400], "bandpass", fs=SAMPLE_RATE, output="sos")
NO_ROOM = Response(np.ones(1, np.float32), np.ones(1, np.float32), 0.0)
_FADE = np.linspace(0, 1, 160, dtype=np.float32)


def simulate_bank_room(seed: int, index: int, wide: bool) -> Response:
    """Simulate one room of the bank. Its T60 is a random draw, so rough calibration is enough."""
    rng = np.random.default_rng([seed, index, 0])
    other = wide and index % 12 >= 12 - len(_OTHER_ROOMS)
    ranges, t60_s = _OTHER_ROOMS[index % 2] if other else (RoomRanges(), T60_RANGE_S)
    return simulate_response(draw_room(ranges, rng.uniform(*t60_s), rng), tolerance=0.2)


@dataclass(frozen=True)
class Mixtures:
    """Draws a mixture and its direct path, with augmentation if it is `wide`."""

    corpus: Corpus
    bank: Sequence[Response]
    wide: bool
    kept_noise: float = 0.0

    def draw(
        self, utterances: Sequence[TrainingClip], length: int, rng: np.random.Generator
    ) -> tuple[Samples, Samples]:
        """Draw (mixture, target), `length` samples each."""
        speech, direct = pick(utterances, rng).load()
        if direct is not None:
            pair = _crop(np.stack([speech, direct], 1), length, rng)
            return pair[:, 0], pair[:, 1]
        for _ in range(round(length / SAMPLE_RATE)):
            if len(speech) < length:
                more, its_direct = pick(utterances, rng).load()
                if its_direct is None:
                    speech = np.concatenate([speech, more * _matching_gain(speech, more)])
        if self.wide:
            speech = _vary_voice(speech, rng)
        speech = _crop(speech[:, None], length, rng)[:, 0]
        room, recording, snr_db = self._draw_conditions(rng)
        noise = draw_noise(length, recording, rng)
        mixture, direct = mix(speech, room, noise, snr_db, self.kept_noise)
        if self.wide and rng.random() < _TELEPHONE_SHARE:
            mixture, direct = sosfilt(_TELEPHONE, [mixture, direct]).astype(np.float32)
        return mixture, direct

    def _draw_conditions(self, rng: np.random.Generator) -> tuple[Response, Samples | None, float]:
        room, snr_db = pick(self.bank, rng), rng.uniform(*SNR_RANGE_DB)
        measured, noises = self.corpus.measured_rooms, self.corpus.noises
        kind, noise_kind = rng.random(2)
        if measured and kind < _MEASURED_SHARE:
            room = pick(measured, rng)
        elif self.wide and kind > 1 - _DRY_SHARE:
            room, snr_db = NO_ROOM, math.inf if rng.random() < 0.7 else snr_db
        if noises and noise_kind < _RECORDED_NOISE_SHARE:
            return room, pick(noises, rng), rng.uniform(10, 35)
        if self.wide and noise_kind > 1 - _NOISELESS_SHARE:
            return room, None, math.inf if rng.random() < 0.5 else rng.uniform(30, 50)
        return room, None, snr_db


def pick(choices: Sequence[T], rng: np.random.Generator) -> T:
    return choices[int(rng.integers(len(choices)))]


def _matching_gain(speech: Samples, other: Samples) -> float:
    return float((speech.std() + 1e-6) / (other.std() + 1e-6))


def _vary_voice(speech: Samples, rng: np.random.Generator) -> Samples:
    """Change the speed and the spectral tilt, to make more voices of a few."""
    speed = int(rng.choice([14, 15, 16, 16, 16, 17, 18]))
    if speed != 16:
        speech = soxr.resample(speech, speed, 16, "MQ")
    zero, pole = rng.uniform(-0.3, 0.3, 2)
    return np.asarray(lfilter([1, zero], [1, pole], speech), np.float32)


def _crop(audio: Samples, length: int, rng: np.random.Generator) -> Samples:
    """Cut out a stretch of (samples, signals) that holds speech, now and then after a pause."""
    audio = np.pad(audio, ((0, max(length - len(audio), 0)), (0, 0)))
    enough = 0.4 * np.square(audio).mean()
    for _ in range(8):
        start = rng.integers(len(audio) - length + 1)
        piece = audio[start : start + length].copy()
        if np.square(piece).mean() >= enough:
            break
    piece[: len(_FADE)] *= _FADE[:, None]
    pause = int(rng.integers(length // 3)) if rng.random() < 0.1 else 0
    return np.pad(piece, ((pause, 0), (0, 0)))[:length]
