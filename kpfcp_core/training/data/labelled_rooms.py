"""The surveyor's examples: speech in rooms and noise, labelled with T60, C50, SNR and activity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import soxr
from scipy.ndimage import binary_closing
from scipy.signal import fftconvolve

from kpfcp_core.acoustics import colouring, noises
from kpfcp_core.acoustics.clarity import measure_c50
from kpfcp_core.acoustics.mixing import draw_noise
from kpfcp_core.acoustics.rooms import Response, draw_room, measure_t60, simulate_response
from kpfcp_core.acoustics.varied_rooms import draw_statistical_room, vary_room
from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.networks.surveyor.features import STEP, compute_step_powers, extract_features
from kpfcp_core.settings import SAMPLE_RATE, RoomRanges
from kpfcp_core.training.data.mixtures import pick

STEPS = 94  # 6 s
_LENGTH = STEPS * STEP
_EXAMPLES_A_ROOM, _EXAMPLES_A_NOISE, _EXAMPLES_A_SHOEBOX = 4, 12, 400
_SPEECH_RANGE_DB = 30
_MASKING_C50_DB = 10  # a room less clear than this hides what room a recording already had


@dataclass(frozen=True)
class Sources:
    """The recordings that examples are mixed from."""

    speech: Sequence[Samples]
    rooms: Sequence[Response]
    noises: Sequence[Samples]
    reverberant_speech: Sequence[Samples] = ()
    """This speech is not quite dry, so it is only put in rooms that hide its own."""


class LabelledExamples(NamedTuple):
    """The features and labels of some examples, as arrays with a row for each."""

    features: RealArray
    powers: RealArray
    """The powers of the mixture, the reverberant speech and the noise, as (examples, 3, steps)."""
    speaking: RealArray
    t60_s: RealArray
    c50_db: RealArray


class _LabelledRoom(NamedTuple):
    response: Samples
    t60_s: float
    c50_db: float


def draw_training_examples(
    sources: Sources, count: int, rng: np.random.Generator
) -> LabelledExamples:
    """Draw every kind of room, noise and microphone, dry speech, and none at all."""
    shoeboxes = [
        simulate_response(draw_room(RoomRanges(), rng.uniform(0.25, 0.9), rng), tolerance=0.2)
        for _ in range(1 + count // _EXAMPLES_A_SHOEBOX)
    ]
    rooms = [
        _draw_room(sources.rooms, shoeboxes, rng) for _ in range(1 + count // _EXAMPLES_A_ROOM)
    ]
    bank = [_draw_noise(sources.noises, rng) for _ in range(1 + count // _EXAMPLES_A_NOISE)]
    return _stack([_draw_augmented(sources, rooms, bank, rng) for _ in range(count)])


def draw_validation_examples(
    sources: Sources, count: int, rng: np.random.Generator
) -> LabelledExamples:
    """Draw the rooms and noises as they were recorded, at 15 to 25 dB."""
    rooms, examples = [_label_room(room.full) for room in sources.rooms], []
    for index in range(count):
        room, clean = rooms[index % len(rooms)], draw_passage(sources.speech, rng)
        wet = _unit_rms(fftconvolve(clean, room.response)[:_LENGTH])
        noise = draw_noise(_LENGTH, pick(sources.noises, rng), rng)
        noise = _unit_rms(noise) * 10 ** (-rng.uniform(15, 25) / 20)
        examples.append(_label_example(wet + noise, wet, noise, clean, room))
    return _stack(examples)


def _draw_augmented(
    sources: Sources, rooms: list[_LabelledRoom], bank: list[Samples], rng: np.random.Generator
) -> LabelledExamples:
    room = pick(rooms, rng)
    roomy = sources.reverberant_speech and room.c50_db < _MASKING_C50_DB and rng.random() < 0.25
    clean = draw_passage(sources.reverberant_speech if roomy else sources.speech, rng)
    if rng.random() < 0.6:  # another voice, at another pace
        clean = np.resize(soxr.resample(clean, rng.uniform(0.84, 1.16), 1, "LQ"), _LENGTH)
    if rng.random() < 0.15:
        start = rng.integers(_LENGTH)
        clean[start : start + rng.integers(4 * SAMPLE_RATE)] = 0
    clean *= rng.random() > 0.04
    wet = fftconvolve(clean, room.response)[:_LENGTH]
    noise = np.roll(pick(bank, rng), rng.integers(_LENGTH))
    if rng.random() < 0.4:
        noise = noise + pick(bank, rng) * 10 ** (-rng.uniform(0, 25) / 20)
    if rng.random() < 0.6:
        microphone = colouring.draw_microphone(rng)
        wet, noise = (fftconvolve(x, microphone)[:_LENGTH] for x in (wet, noise))
    snr_db = rng.choice([rng.uniform(10, 30), rng.uniform(-5, 45), 70], p=[0.45, 0.4, 0.15])
    wet, noise = _unit_rms(wet), _unit_rms(noise) * np.float32(10 ** (-snr_db / 20))
    mixture = wet + noise
    if rng.random() < 0.04:
        mixture = colouring.clip_peaks(mixture, rng)
    if rng.random() < 0.03:
        mixture = colouring.apply_codec(mixture, rng)
    if rng.random() < 0.05:  # padded with digital silence
        pad = (
            slice(rng.integers(_LENGTH // 3))
            if rng.random() < 0.5
            else slice(_LENGTH * 3 // 4, None)
        )
        for signal in (mixture, wet, noise, clean):
            signal[pad] = 0
    return _label_example(mixture, wet, noise, clean, room)


def draw_passage(speech: Sequence[Samples], rng: np.random.Generator) -> Samples:
    """Join utterances that follow each other, and so mostly share a speaker, with pauses."""
    index = int(rng.integers(len(speech)))
    parts: list[Samples] = []
    skip = int(rng.integers(len(speech[index]))) * (rng.random() < 0.6)
    while sum(len(part) for part in parts) < skip + _LENGTH:
        pause = round(rng.exponential(0.3) * SAMPLE_RATE) * (rng.random() < 0.5)
        parts.append(np.pad(_unit_rms(speech[index % len(speech)]), (0, pause)))
        index += 1
    return np.concatenate(parts)[skip : skip + _LENGTH]


def label_speech_steps(clean: Samples) -> RealArray:
    """Say for each step whether it is near the loudest, or lies in a short gap such as a stop."""
    powers = compute_step_powers(clean)
    loud = powers > powers.max() * 10 ** (-_SPEECH_RANGE_DB / 10)
    return loud | binary_closing(loud, np.ones(4))


def _draw_room(
    measured: Sequence[Response], shoeboxes: list[Response], rng: np.random.Generator
) -> _LabelledRoom:
    kind = rng.random()
    if kind < 0.08:
        return _label_room(np.ones(1, np.float32))
    if kind < 0.5:
        given = measured if kind > 0.17 else shoeboxes
        room = pick(given, rng)
        if rng.random() < 0.15:
            return _label_room(room.full)
        room = vary_room(room, rng)
        if rng.random() < 0.4:  # more absorbent walls
            seconds = np.maximum(np.arange(len(room.full)) - len(room.direct), 0) / SAMPLE_RATE
            return _label_room(room.full * 10 ** (-3 * seconds / rng.uniform(0.3, 2)))
        return _label_room(room.full)
    t60_s = float(np.clip(rng.lognormal(np.log(0.55), 0.6), 0.08, 2.2))
    response = draw_statistical_room(rng, t60_s).full
    if rng.random() < 0.4:  # strong early reflections, which die sooner than the rest
        early = draw_statistical_room(rng, t60_s * rng.uniform(0.1, 0.5)).full
        response[: len(early)] += early[: len(response)] * rng.uniform(0.3, 1.5)
    return _label_room(response)


def _draw_noise(recordings: Sequence[Samples], rng: np.random.Generator) -> Samples:
    kind = rng.random()
    if kind < 0.25:
        return _unit_rms(draw_noise(_LENGTH, pick(recordings, rng), rng))
    if kind < 0.58:
        return _unit_rms(noises.draw_recorded(_LENGTH, recordings, rng))
    if kind < 0.64:
        return draw_noise(_LENGTH, None, rng)
    made = (
        noises.draw_air,
        noises.draw_rumble,
        noises.draw_hum,
        noises.draw_clatter,
        noises.draw_music,
    )
    return _unit_rms(made[rng.choice(len(made), p=[0.54, 0.1, 0.08, 0.2, 0.08])](_LENGTH, rng))


def _label_room(response: Samples) -> _LabelledRoom:
    return _LabelledRoom(response.astype(np.float32), measure_t60(response), measure_c50(response))


def _label_example(
    mixture: Samples, wet: Samples, noise: Samples, clean: Samples, room: _LabelledRoom
) -> LabelledExamples:
    powers = np.stack([compute_step_powers(x) for x in (mixture, wet, noise)]).astype(np.float32)
    labels = np.array([room.t60_s, room.c50_db], np.float32)
    return LabelledExamples(
        extract_features(mixture).astype(np.float16), powers, label_speech_steps(clean), *labels
    )


def _stack(examples: list[LabelledExamples]) -> LabelledExamples:
    return LabelledExamples(*map(np.stack, zip(*examples, strict=True)))


def _unit_rms(audio: Samples) -> Samples:
    return (audio / (np.sqrt(np.mean(np.square(audio))) + 1e-12)).astype(np.float32)
