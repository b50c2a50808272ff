"""Synthetic noises for augmentation. Each function draws `length` samples, at any level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import soxr
from scipy import fft

from kpfcp_core.acoustics.colouring import draw_curve, frequencies_hz
from kpfcp_core.acoustics.mixing import draw_noise
from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.settings import SAMPLE_RATE


def draw_air(length: int, rng: np.random.Generator) -> Samples:
    """Draw ventilation, traffic and hiss: steady, falling with frequency, with resonances."""
    hz = frequencies_hz(length)
    gains = draw_curve(hz, rng.uniform(1, 6), rng.uniform(-7, 0.5), rng)
    for centre_hz in np.exp(rng.uniform(np.log(60), np.log(7000), rng.poisson(1.5))):
        width_hz = centre_hz * 10 ** rng.uniform(-3, -1)
        gains *= 1 + rng.uniform(1, 10) / (1 + np.square((hz - centre_hz) / width_hz))
    noise = equalise(rng.standard_normal(length, np.float32), gains)
    return noise * wandering_gain(length, rng.uniform(0, 7) * (rng.random() < 0.3), rng)


def draw_rumble(length: int, rng: np.random.Generator) -> Samples:
    gains = 1 / (1 + (frequencies_hz(length) / rng.uniform(20, 140)) ** rng.uniform(2, 4))
    return equalise(rng.standard_normal(length, np.float32), gains) * wandering_gain(length, 4, rng)


def draw_hum(length: int, rng: np.random.Generator) -> Samples:
    """Draw mains hum, or its buzz."""
    period = round(SAMPLE_RATE / rng.choice([50, 60, 100, 120]))
    orders = np.arange(1, period // 2)
    sizes = rng.lognormal(0, 1, len(orders)) / orders ** rng.uniform(0.8, 3)
    harmonics = np.pad(sizes * np.exp(2j * np.pi * rng.random(len(orders))), (1, 0))
    return np.resize(fft.irfft(harmonics, period), length).astype(np.float32)


def draw_clatter(length: int, rng: np.random.Generator) -> Samples:
    """Draw clicks, knocks and ringing crockery."""
    out = np.zeros(length, np.float32)
    seconds = np.arange(4096, dtype=np.float32) / SAMPLE_RATE
    for _ in range(rng.integers(1, 4)):
        gains = draw_curve(frequencies_hz(len(seconds)), 6, rng.uniform(-7, 2), rng)
        knock = equalise(rng.standard_normal(len(seconds), np.float32), gains)
        knock *= np.exp(-seconds / 10 ** rng.uniform(-3.3, -1.4)) / knock.std()
        for hz in rng.uniform(500, 7000, rng.poisson(1.5)):
            knock += np.sin(2 * np.pi * hz * seconds) * np.exp(-seconds / rng.uniform(0.005, 0.06))
        count = 1 + rng.poisson(length / SAMPLE_RATE * 10 ** rng.uniform(-0.7, 0.6))
        for start in rng.integers(length, size=count):
            out[start : start + len(knock)] += knock[: length - start] * rng.lognormal(0, 0.6)
    return out


def draw_crackle(length: int, rng: np.random.Generator) -> Samples:
    """Draw fire, rain, paper and keys: many short clicks, of which a few are loud."""
    seconds, hz = np.arange(512, dtype=np.float32) / SAMPLE_RATE, frequencies_hz(512)
    rate_hz, spread = 10 ** rng.uniform(0, 2.3), rng.uniform(0.4, 1.5)
    out = np.zeros(length + len(seconds), np.float32)
    for _ in range(rng.integers(2, 6)):
        click = rng.standard_normal(len(seconds), np.float32)
        click *= np.exp(-seconds / 10 ** rng.uniform(-4, -2.2))
        click = equalise(np.roll(click, 64), draw_curve(hz, 5, rng.uniform(-4, 4), rng))
        starts = rng.integers(length, size=1 + rng.poisson(rate_hz * length / SAMPLE_RATE / 2))
        sizes = rng.lognormal(0, spread, len(starts)) / np.abs(click).max()
        for start, size in zip(starts, sizes, strict=True):
            out[start : start + len(click)] += click * size
    return out[:length]


def draw_rustle(length: int, rng: np.random.Generator) -> Samples:
    """Draw steps, chairs, cloth and doors: bursts of noise that swell fast and fade."""
    out = np.zeros(length, np.float32)
    for _ in range(rng.integers(1, 4)):
        size = fft.next_fast_len(round(SAMPLE_RATE * 10 ** rng.uniform(-1.3, -0.2)), real=True)
        place = np.linspace(0, 1, size, dtype=np.float32)
        gains = draw_curve(frequencies_hz(size), 6, rng.uniform(-7, 1), rng)
        count = 1 + rng.poisson(length / SAMPLE_RATE * 10 ** rng.uniform(-0.6, 0.4))
        for start in rng.integers(length, size=count):
            grains = rng.lognormal(0, rng.uniform(0, 1), 2 + size // 100)
            shape = np.interp(place, np.linspace(0, 1, len(grains)), grains)
            shape *= np.minimum(place / 10 ** rng.uniform(-2.5, -0.3), 1) * (1 - place) ** 3
            burst = equalise((shape * rng.standard_normal(size)).astype(np.float32), gains)
            out[start : start + size] += (
                burst[: length - start] * rng.lognormal(0, 0.6) / burst.std()
            )
    return out


def draw_calls(length: int, rng: np.random.Generator) -> Samples:
    """Draw birds, squeaks and beeps: short gliding tones, above the pitch of speech."""
    out, centre_hz = np.zeros(length, np.float32), 600 * 2 ** rng.uniform(0, 3.2)
    longest, glide = SAMPLE_RATE * 10 ** rng.uniform(-1.3, -0.2), rng.uniform(0, 0.5) ** 2
    sizes = rng.lognormal(0, 1, 6) / np.arange(1, 7) ** rng.uniform(0.5, 5)
    for start in rng.integers(
        length, size=1 + rng.poisson(rng.uniform(0.05, 0.6) * length / longest)
    ):
        place = np.linspace(0, 1, round(longest * rng.uniform(0.4, 1)), dtype=np.float32)
        hz = centre_hz * np.interp(place, np.linspace(0, 1, 4), rng.lognormal(0, glide, 4))
        phase = (2 * np.pi / SAMPLE_RATE * hz.cumsum()).astype(np.float32)
        call = np.zeros_like(place)
        for order, size in enumerate(sizes[: int(7900 / hz.max())], 1):
            call += size * np.sin(order * phase)
        call *= np.minimum(np.minimum(place, 1 - place) * 8, 1) * rng.lognormal(0, 0.5)
        out[start : start + len(call)] += call[: length - start]
    return out


def draw_music(length: int, rng: np.random.Generator) -> Samples:
    """Draw a few instruments that play held or plucked notes, on a beat."""
    out, beat = np.zeros(length, np.float32), round(rng.uniform(0.12, 0.5) * SAMPLE_RATE)
    for _ in range(rng.integers(2, 5)):
        span, lowest_hz = beat * int(rng.choice([1, 2, 4])), 50 * 2 ** rng.uniform(0, 3.5)
        sizes = rng.lognormal(0, 0.7, 24) / np.arange(1, 25) ** rng.uniform(0.7, 2.5)
        steps = np.arange(span, dtype=np.float32)
        shape = np.exp(-steps / span * rng.uniform(0, 5)) * np.minimum(steps / 80, 1)
        shape *= np.minimum(steps[::-1] / 200, 1) * rng.lognormal(0, 0.5)
        for start in range(0, length, span):
            hz = lowest_hz * 2 ** (rng.choice([0, 2, 4, 5, 7, 9, 11, 12, 16]) / 12)
            cycle = fft.irfft(np.pad(sizes[: int(7800 / hz)], (1, 0)), 4096)
            note = cycle[(steps * (4096 * hz / SAMPLE_RATE)).astype(int) % 4096] * shape
            out[start : start + span] += note[: length - start]
    return out


def draw_recorded(
    length: int, recordings: Sequence[Samples], rng: np.random.Generator, *, fast: bool = False
) -> Samples:
    """Draw a stretch of a recording, faster or slower, through a random equaliser.

    Args:
        fast: play it 1.5 to 3.5 times as fast, so that a large machine sounds like a small one.
    """
    speed = 2 ** (rng.uniform(-0.6, 0.6) + 1.2 * fast)
    recording = recordings[int(rng.integers(len(recordings)))]
    stretch = draw_noise(round(length * speed) + 8, recording, rng)
    noise = np.resize(soxr.resample(stretch, speed, 1, "LQ"), length)
    noise = noise[::-1] if rng.random() < 0.15 else noise
    return equalise(noise, draw_curve(frequencies_hz(length), 4, rng.normal(-1, 2), rng))


def equalise(noise: Samples, gains: RealArray) -> Samples:
    return fft.irfft(fft.rfft(noise) * gains, len(noise)).astype(np.float32)


def wandering_gain(length: int, spread_db: float, rng: np.random.Generator) -> RealArray:
    """Draw a gain that wanders, about twice a second."""
    knots = 10 ** (rng.normal(0, spread_db, 2 + 2 * length // SAMPLE_RATE) / 20)
    return interpolate_knots(knots, length)


def interpolate_knots(knots: RealArray, length: int) -> RealArray:
    """Join evenly spaced values by straight lines, `length` samples long in all."""
    places = np.linspace(0, len(knots) - 1, length)
    return np.interp(places, np.arange(len(knots)), knots).astype(np.float32)
