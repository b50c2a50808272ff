"""Speech in rooms and noise, with the truth about each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
import soxr
from scipy.ndimage import binary_closing
from scipy.signal import fftconvolve

from kpfcp_core.acoustics import colouring, noises
from kpfcp_core.acoustics.clarity import measure_c50
from kpfcp_core.acoustics.mixing import draw_noise
from kpfcp_core.acoustics.rooms import Response, draw_room, measure_t60, simulate_response
from kpfcp_core.acoustics.varied_rooms import draw_statistical_room, vary_room
from kpfcp_core.arrays import Real, Samples
from kpfcp_core.networks.surveyor.features import STEP, describe, step_powers
from kpfcp_core.settings import SAMPLE_RATE, RoomRanges

T = TypeVar("T")

STEPS = 94  # 6 s
_LENGTH = STEPS * STEP
_EXAMPLES_A_ROOM, _EXAMPLES_A_NOISE, _EXAMPLES_A_SHOEBOX = 4, 12, 400
_SPEECH_RANGE_DB = 30
_MASKING_C50_DB = 10  # a room less clear than this hides what room a recording already had


@dataclass(frozen=True)
class Material:
    speech: Sequence[Samples]
    rooms: Sequence[Response]
    noises: Sequence[Samples]
    roomy_speech: Sequence[Samples] = ()
    """Not quite dry, and so only put in rooms that hide its own."""


class Examples(NamedTuple):
    """Arrays with a row for each example."""

    features: Real
    powers: Real
    """(examples, 3, steps): of the mixture, the reverberant speech, and the noise."""
    speaking: Real
    t60_s: Real
    c50_db: Real


class _Room(NamedTuple):
    response: Samples
    t60_s: float
    c50_db: float


def varied_examples(material: Material, count: int, rng: np.random.Generator) -> Examples:
    """For training: every kind of room, noise and microphone, dry speech, and none at all."""
    shoeboxes = [
        simulate_response(draw_room(RoomRanges(), rng.uniform(0.25, 0.9), rng), tolerance=0.2)
        for _ in range(1 + count // _EXAMPLES_A_SHOEBOX)
    ]
    rooms = [_room(material.rooms, shoeboxes, rng) for _ in range(1 + count // _EXAMPLES_A_ROOM)]
    bank = [_noise(material.noises, rng) for _ in range(1 + count // _EXAMPLES_A_NOISE)]
    return _stacked([_varied(material, rooms, bank, rng) for _ in range(count)])


def plain_examples(material: Material, count: int, rng: np.random.Generator) -> Examples:
    """For validation: the rooms and noises as they were recorded, at 15 to 25 dB."""
    rooms, examples = [_labelled(room.full) for room in material.rooms], []
    for index in range(count):
        room, clean = rooms[index % len(rooms)], draw_passage(material.speech, rng)
        wet = _unit(fftconvolve(clean, room.response)[:_LENGTH])
        noise = draw_noise(_LENGTH, _any(material.noises, rng), rng)
        noise = _unit(noise) * 10 ** (-rng.uniform(15, 25) / 20)
        examples.append(_example(wet + noise, wet, noise, clean, room))
    return _stacked(examples)


def _varied(
    material: Material, rooms: list[_Room], bank: list[Samples], rng: np.random.Generator
) -> Examples:
    room = _any(rooms, rng)
    roomy = material.roomy_speech and room.c50_db < _MASKING_C50_DB and rng.random() < 0.25
    clean = draw_passage(material.roomy_speech if roomy else material.speech, rng)
    if rng.random() < 0.6:  # another voice, at another pace
        clean = np.resize(soxr.resample(clean, rng.uniform(0.84, 1.16), 1, "LQ"), _LENGTH)
    if rng.random() < 0.15:
        start = rng.integers(_LENGTH)
        clean[start : start + rng.integers(4 * SAMPLE_RATE)] = 0
    clean *= rng.random() > 0.04
    wet = fftconvolve(clean, room.response)[:_LENGTH]
    noise = np.roll(_any(bank, rng), rng.integers(_LENGTH))
    if rng.random() < 0.4:
        noise = noise + _any(bank, rng) * 10 ** (-rng.uniform(0, 25) / 20)
    if rng.random() < 0.6:
        microphone = colouring.draw_microphone(rng)
        wet, noise = (fftconvolve(x, microphone)[:_LENGTH] for x in (wet, noise))
    snr_db = rng.choice([rng.uniform(10, 30), rng.uniform(-5, 45), 70], p=[0.45, 0.4, 0.15])
    wet, noise = _unit(wet), _unit(noise) * np.float32(10 ** (-snr_db / 20))
    mixture = wet + noise
    if rng.random() < 0.04:
        mixture = colouring.clipped(mixture, rng)
    if rng.random() < 0.03:
        mixture = colouring.coded(mixture, rng)
    if rng.random() < 0.05:  # padded with digital silence
        pad = (
            slice(rng.integers(_LENGTH // 3))
            if rng.random() < 0.5
            else slice(_LENGTH * 3 // 4, None)
        )
        for signal in (mixture, wet, noise, clean):
            signal[pad] = 0
    return _example(mixture, wet, noise, clean, room)


def draw_passage(speech: Sequence[Samples], rng: np.random.Generator) -> Samples:
    """Utterances that follow each other, and so mostly share a speaker, with pauses."""
    index = int(rng.integers(len(speech)))
    parts: list[Samples] = []
    skip = int(rng.integers(len(speech[index]))) * (rng.random() < 0.6)
    while sum(len(part) for part in parts) < skip + _LENGTH:
        pause = round(rng.exponential(0.3) * SAMPLE_RATE) * (rng.random() < 0.5)
        parts.append(np.pad(_unit(speech[index % len(speech)]), (0, pause)))
        index += 1
    return np.concatenate(parts)[skip : skip + _LENGTH]


def is_speech(clean: Samples) -> Real:
    """For each step, whether it is near the loudest, or lies in a short gap such as a stop."""
    powers = step_powers(clean)
    loud = powers > powers.max() * 10 ** (-_SPEECH_RANGE_DB / 10)
    return loud | binary_closing(loud, np.ones(4))


def _room(
    measured: Sequence[Response], shoeboxes: list[Response], rng: np.random.Generator
) -> _Room:
    kind = rng.random()
    if kind < 0.08:
        return _labelled(np.ones(1, np.float32))
    if kind < 0.5:
        given = measured if kind > 0.17 else shoeboxes
        room = _any(given, rng)
        if rng.random() < 0.15:
            return _labelled(room.full)
        room = vary_room(room, rng)
        if rng.random() < 0.4:  # more absorbent walls
            seconds = np.maximum(np.arange(len(room.full)) - len(room.direct), 0) / SAMPLE_RATE
            return _labelled(room.full * 10 ** (-3 * seconds / rng.uniform(0.3, 2)))
        return _labelled(room.full)
    t60_s = float(np.clip(rng.lognormal(np.log(0.55), 0.6), 0.08, 2.2))
    response = draw_statistical_room(rng, t60_s).full
    if rng.random() < 0.4:  # strong early reflections, which die sooner than the rest
        early = draw_statistical_room(rng, t60_s * rng.uniform(0.1, 0.5)).full
        response[: len(early)] += early[: len(response)] * rng.uniform(0.3, 1.5)
    return _labelled(response)


def _noise(recordings: Sequence[Samples], rng: np.random.Generator) -> Samples:
    kind = rng.random()
    if kind < 0.25:
        return _unit(draw_noise(_LENGTH, _any(recordings, rng), rng))
    if kind < 0.58:
        return _unit(noises.recorded(_LENGTH, recordings, rng))
    if kind < 0.64:
        return draw_noise(_LENGTH, None, rng)
    made = (noises.air, noises.rumble, noises.hum, noises.clatter, noises.music)
    return _unit(made[rng.choice(len(made), p=[0.54, 0.1, 0.08, 0.2, 0.08])](_LENGTH, rng))


def _labelled(response: Samples) -> _Room:
    return _Room(response.astype(np.float32), measure_t60(response), measure_c50(response))


def _example(
    mixture: Samples, wet: Samples, noise: Samples, clean: Samples, room: _Room
) -> Examples:
    powers = np.stack([step_powers(x) for x in (mixture, wet, noise)]).astype(np.float32)
    labels = np.array([room.t60_s, room.c50_db], np.float32)
    return Examples(describe(mixture).astype(np.float16), powers, is_speech(clean), *labels)


def _any(choices: Sequence[T], rng: np.random.Generator) -> T:
    return choices[int(rng.integers(len(choices)))]


def _stacked(examples: list[Examples]) -> Examples:
    return Examples(*map(np.stack, zip(*examples, strict=True)))


def _unit(audio: Samples) -> Samples:
    return (audio / (np.sqrt(np.mean(np.square(audio))) + 1e-12)).astype(np.float32)
