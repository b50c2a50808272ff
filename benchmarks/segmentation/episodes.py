"""This module mixes long recordings that are like episodes of a podcast, and labels them."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from scipy.ndimage import binary_closing
from scipy.signal import fftconvolve

from kpfcp_core.acoustics.mixing import draw_noise
from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.training.data.mixtures import pick

LABEL_S = 0.01
_LABEL = round(LABEL_S * SAMPLE_RATE)
_SPEECH_RANGE_DB = 30
_GAP_IN_WORD = 10  # labels; a stop's closure is shorter
_MUSIC_S = 40


class Material(NamedTuple):
    speech: Sequence[Samples]
    rooms: Sequence[Response]
    noises: Sequence[Samples]
    music: Sequence[Samples]


class Episode(NamedTuple):
    """An episode's labels say, for each `LABEL_S`, whether it has speech and whether music."""

    audio: Samples
    direct: Samples
    is_speech: RealArray
    is_music: RealArray


def read_music(folder: str) -> list[Samples]:
    """Read the middle of each Ogg, WAV or FLAC file below the folder."""
    excerpts = []
    for path in sorted(Path(folder).rglob("*")):
        if path.suffix in (".ogg", ".wav", ".flac"):
            with soundfile.SoundFile(path) as file:
                file.seek(max(file.frames - _MUSIC_S * file.samplerate, 0) // 2)
                audio = file.read(_MUSIC_S * file.samplerate, "float32", always_2d=True)
                excerpts.append(resample(audio.mean(1), file.samplerate, SAMPLE_RATE))
    return excerpts


def mix_episode(material: Material, seconds: float, rng: np.random.Generator) -> Episode:
    """Alternate talk with music or long pauses, in one room and one noise, at any level."""
    parts: list[tuple[Samples, Samples, RealArray]] = []  # speech, music, and the speech's labels

    def add_gap(gap_s: float, music: Samples | None = None) -> None:
        silence = np.zeros(round(gap_s / LABEL_S) * _LABEL, np.float32)
        played = silence if music is None else _scale(draw_noise(len(silence), music, rng), 0)
        parts.append((silence, played, np.zeros(len(silence) // _LABEL, bool)))

    while sum(len(part[0]) for part in parts) < seconds * SAMPLE_RATE:
        add_gap(rng.uniform(0.3, 1.5))
        add_gap(rng.uniform(5, 20), pick(material.music, rng) if rng.random() < 0.7 else None)
        add_gap(rng.uniform(0.3, 1.5))
        level_db = rng.uniform(-6, 3)
        for _ in range(rng.integers(1, 13)):
            utterance, labels = _trim(pick(material.speech, rng))
            parts.append((_scale(utterance, level_db), np.zeros_like(utterance), labels))
            add_gap(min(0.1 + rng.exponential(0.45), 3))

    speech, music, is_speech = map(np.concatenate, zip(*parts, strict=True))
    room = pick(material.rooms, rng)
    wet, direct = (fftconvolve(speech, x)[: len(speech)] for x in (room.full, room.direct))
    to_unit = 1 / np.sqrt(np.square(wet).reshape(-1, _LABEL)[is_speech].mean())
    noise = _scale(draw_noise(len(wet), pick(material.noises, rng), rng), -rng.uniform(5, 30))
    gain = 10 ** (rng.uniform(-45, -22) / 20)
    audio, direct = gain * (to_unit * wet + music + noise), gain * to_unit * direct
    is_music = np.count_nonzero(music.reshape(-1, _LABEL), axis=1) > 0
    return Episode(audio.astype(np.float32), direct.astype(np.float32), is_speech, is_music)


def _trim(clean: Samples) -> tuple[Samples, RealArray]:
    """Label an utterance by its level, and remove the silence at its ends."""
    frames = clean[: len(clean) // _LABEL * _LABEL].reshape(-1, _LABEL)
    power = frames.var(1)
    is_loud = power > power.max() * 10 ** (-_SPEECH_RANGE_DB / 10)
    is_speech = is_loud | binary_closing(is_loud, np.ones(_GAP_IN_WORD + 1))
    first, last = np.flatnonzero(is_speech)[[0, -1]]
    kept = slice(max(first - 3, 0), last + 4)
    return frames[kept].ravel(), is_speech[kept]


def _scale(audio: Samples, level_db: float) -> Samples:
    return audio * np.float32(10 ** (level_db / 20) / (audio.std() + 1e-9))
