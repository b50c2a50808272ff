"""Synthetic noise of household appliances, which corpora of outdoor recordings lack.

Each function returns `length` samples at 16 kHz, at any level, as those of `noises` do.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from kpfcp_core.acoustics.colouring import draw_curve, frequencies_hz
from kpfcp_core.acoustics.noises import equalise, interpolate_knots, wandering_gain
from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.settings import SAMPLE_RATE

_TABLE_SIZE = 8192


def draw_motor(length: int, rng: np.random.Generator) -> Samples:
    """Draw a vacuum cleaner, fan or pump: rushing air, and the harmonics of its rotors."""
    noise = _draw_rush(length, rng)
    for _ in range(rng.integers(0, 4)):
        noise += _draw_rotor(length, rng) * np.float32(10 ** (rng.uniform(-20, 8) / 20))
    if rng.random() < 0.35:  # blades chop the air, and drums turn
        noise *= _draw_modulation(length, 10 ** rng.uniform(-0.3, 2.1), rng)
    if rng.random() < 0.4:  # it is moved about
        noise *= wandering_gain(length, rng.uniform(0, 3), rng)
    return noise


def draw_water(length: int, rng: np.random.Generator) -> Samples:
    """Draw a tap, shower or dishwasher: spray, and bubbles that ring at a rising pitch."""
    seconds = np.arange(1024, dtype=np.float32) / SAMPLE_RATE
    bubbles, lowest_hz = np.zeros(length + len(seconds), np.float32), 200 * 2 ** rng.uniform(0, 3)
    count = 1 + rng.poisson(10 ** rng.uniform(0.7, 2.2) * length / SAMPLE_RATE)
    for start in rng.integers(length, size=count):
        hz = min(lowest_hz * 2 ** rng.uniform(0, 3), 6500)
        cycles = np.float32(hz) * seconds * (1 + rng.uniform(0, 3) * seconds)
        decay = np.exp(-cycles / rng.uniform(5, 25)) * rng.lognormal(0, 0.8)
        bubbles[start : start + len(seconds)] += np.sin(2 * np.pi * cycles) * decay
    grains = rng.lognormal(0, rng.uniform(0, 0.7), 2 + length // int(rng.integers(40, 600)))
    noise = _draw_rush(length, rng) * interpolate_knots(grains, length)
    noise += _unit_rms(bubbles[:length]) * np.float32(10 ** (rng.uniform(-15, 5) / 20))
    if rng.random() < 0.5:  # a spray arm comes round
        noise *= _draw_modulation(length, rng.uniform(0.4, 3), rng)
    return noise


def _draw_rush(length: int, rng: np.random.Generator) -> Samples:
    """Draw broadband noise with a housing's resonances, which can resemble a vowel's formants."""
    hz = frequencies_hz(length)
    gains = draw_curve(hz, rng.uniform(2, 6), rng.uniform(-4, 2), rng)
    gains /= np.sqrt(1 + (rng.uniform(30, 400) / np.maximum(hz, 1)) ** 4)
    gains /= np.sqrt(1 + (hz / (700 * 2 ** rng.uniform(0, 4))) ** 2)
    for centre_hz in np.exp(rng.uniform(np.log(150), np.log(6000), rng.integers(0, 6))):
        width_hz = centre_hz * 10 ** rng.uniform(-2, -0.6)
        gains *= 1 + rng.uniform(0.5, 4) / (1 + np.square((hz - centre_hz) / width_hz))
    return _unit_rms(equalise(rng.standard_normal(length, np.float32), gains))


def _draw_rotor(length: int, rng: np.random.Generator) -> Samples:
    """Draw the harmonics of a speed that hardly changes, often within a voice's range of pitch."""
    speeds = rng.lognormal(0, 10 ** rng.uniform(-4, -1.8), 2 + 3 * length // SAMPLE_RATE)
    hz = 25 * 2 ** rng.uniform(0, 5.3) * interpolate_knots(speeds, length).astype(np.float64)
    orders = np.arange(1, int(7800 / hz.max()) + 1)
    sizes = rng.lognormal(0, rng.uniform(0.5, 1.8), len(orders)) / orders ** rng.uniform(0.2, 1.8)
    phases = np.exp(2j * np.pi * rng.random(len(orders)))
    cycle = fft.irfft(np.pad(sizes * phases, (1, 0)), _TABLE_SIZE)
    places = (hz.cumsum() * (_TABLE_SIZE / SAMPLE_RATE)).astype(np.int64) % _TABLE_SIZE
    return _unit_rms(cycle[places].astype(np.float32))


def _draw_modulation(length: int, hz: float, rng: np.random.Generator) -> RealArray:
    turns = np.arange(length, dtype=np.float32) * np.float32(hz / SAMPLE_RATE) + rng.random()
    return 1 + rng.uniform(0.1, 0.8) * np.sin(2 * np.pi * turns)


def _unit_rms(noise: Samples) -> Samples:
    return noise / np.float32(noise.std() + 1e-12)
