"""Clean speech for scenes, augmented in speed and pitch to give more voices than a corpus has."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
import soxr
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, sosfilt

from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.power import power
from kpfcp_core.dsp.stft import StftSynthesiser, stft
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.training.data.corpus import TrainingClip

_CACHED_UTTERANCES = 4096
_FLAT_PITCH_SHARE = 0.03
_HIGH_PASS = butter(4, 55, "highpass", fs=SAMPLE_RATE, output="sos").astype(np.float32)
_FADE = np.linspace(0, 1, 160, dtype=np.float32)
_WORD_DB = -20
"""A word has begun once 10 ms are this loud, against the mean of the whole stretch of speech."""
_WEAK_ONSET = SAMPLE_RATE // 16
"""So many samples before that are kept, since a word may begin with a faint consonant."""
_LEAD_IN_GAIN = 0.2
"""The background gets this gain. It costs clean speech about 0.05 PESQ, and silence costs 0.2."""


class Voices:
    """Draws utterances in proportion to their length."""

    def __init__(self, utterances: Sequence[TrainingClip]) -> None:
        self._clips = utterances
        self._ends_s = np.cumsum([utterance.duration_s for utterance in utterances])
        self._by_speaker: dict[str, list[int]] = {}
        for index, utterance in enumerate(utterances):
            self._by_speaker.setdefault(utterance.speaker, []).append(index)
        self.load = functools.lru_cache(_CACHED_UTTERANCES)(lambda index: utterances[index].load())

    def pick(self, rng: np.random.Generator) -> int:
        return int(np.searchsorted(self._ends_s, rng.uniform(0, self._ends_s[-1])))

    def draw_speech(self, index: int, length: int, rng: np.random.Generator) -> Samples:
        """Join one speaker's utterances, from this one on, with pauses. Each has an RMS near 1."""
        others = self._by_speaker[self._clips[index].speaker]
        parts: list[Samples] = []
        while (missing := length - sum(len(part) for part in parts)) > 0:
            mixture, direct = self.load(index)
            speech = mixture if direct is None else direct
            start = rng.integers(max(len(speech) - missing, 0) + 1)
            if not parts and rng.random() < 0.4:  # recordings are cut in the middle of words, too
                start = max(start, rng.integers(len(speech) // 2 + 1))
            part = speech[start : start + missing] * np.float32(
                rng.lognormal(0, 0.25) / (speech.std() + 1e-6)
            )
            part[: len(_FADE)] *= _FADE[: len(part)]
            pause_s = rng.uniform(0.3, 3) if rng.random() < 0.12 else 1e-4
            parts += [part, np.zeros(round(pause_s * SAMPLE_RATE), np.float32)]
            index = others[rng.integers(len(others))]
        return np.concatenate(parts)[:length]

    def draw_augmented_speech(self, index: int, length: int, rng: np.random.Generator) -> Samples:
        """Draw speech with speed perturbation, and without the studio's own rumble."""
        speed = 2 ** rng.uniform(-0.25, 0.3) if rng.random() < 0.7 else 1
        speech = self.draw_speech(index, round(length * speed) + 8, rng)
        if speed != 1:
            speech = soxr.resample(speech, speed, 1, "MQ")
        speech = sosfilt(_HIGH_PASS, speech[:length])
        return _flatten_pitch(speech, rng) if rng.random() < _FLAT_PITCH_SHARE else speech


def turn_down_lead_in(speech: Samples) -> Samples:
    """Turn down the studio's own background before a target's first word.

    Until someone speaks, a causal network has no level to compare with, so it cannot tell that
    faint background from loud noise. If it is taught to keep the one, it keeps the other too.
    """
    powers = uniform_filter1d(np.square(sosfilt(_HIGH_PASS, speech)), len(_FADE))
    start = int(np.argmax(powers >= powers.mean() * 10 ** (_WORD_DB / 10))) - _WEAK_ONSET
    if start <= 0:
        return speech
    gains = np.interp(np.arange(len(speech)), [start, start + len(_FADE)], [_LEAD_IN_GAIN, 1])
    return speech * gains.astype(np.float32)


def _flatten_pitch(speech: Samples, rng: np.random.Generator) -> Samples:
    """Put the words on a pitch that hardly moves, which is easily taken for a room's ringing."""
    knots = rng.uniform(85, 280) * rng.lognormal(0, rng.uniform(0, 0.05), 2 + len(speech) // 8000)
    pitch_hz = np.interp(np.linspace(0, len(knots) - 1, len(speech)), range(len(knots)), knots)
    half_phase, count = np.pi * pitch_hz.cumsum() / SAMPLE_RATE, 2 * (7900 // knots.max()) + 1
    pulses = np.sin(count * half_phase) / (np.sin(half_phase) + 1e-12) - 1
    spectrum, buzz = stft(speech), stft((pulses / pulses.std()).astype(np.float32))
    energy = power(spectrum)
    envelope = np.sqrt(np.maximum(uniform_filter1d(energy, 9, axis=1), 0)) / 16
    voiced = energy[:, :48].sum(1, keepdims=True) / (energy.sum(1, keepdims=True) + 1e-9)
    frames = voiced * envelope * buzz + (1 - voiced) * spectrum
    return StftSynthesiser().process(frames)[: len(speech)]
