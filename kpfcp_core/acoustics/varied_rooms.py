"""Many rooms at little cost: statistical ones, and variations on measured ones."""

from __future__ import annotations

import numpy as np
import soxr
from scipy import fft

from kpfcp_core.acoustics.colouring import draw_curve, frequencies_hz
from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.settings import SAMPLE_RATE

_OCTAVES_HZ = 125 * 2.0 ** np.arange(7)
_ONSET = 40
_LONGEST_S = 1.5


def draw_statistical_room(rng: np.random.Generator, t60_s: float | None = None) -> Response:
    """Draw an impulse, and reflections that thicken into noise and decay at each octave's rate.

    Its `t60_measured_s` is the decay time that was drawn for the middle octaves.
    """
    t60_s = t60_s or float(np.clip(rng.lognormal(np.log(0.5), 0.5), 0.12, 1.6))
    length = fft.next_fast_len(round(min(t60_s + 0.05, _LONGEST_S) * SAMPLE_RATE), real=True)
    seconds = np.arange(length, dtype=np.float32) / SAMPLE_RATE
    gap_s, mixing_s = rng.uniform(0.001, 0.012), rng.uniform(0.02, 0.15)
    density = np.minimum(np.square(seconds / mixing_s) + rng.uniform(0.004, 0.04), 1)
    reflections = rng.standard_normal(length, np.float32) * (rng.random(length) < density)
    reflections *= (seconds > gap_s) / np.sqrt(density)

    hz = frequencies_hz(length)
    spectrum = fft.rfft(reflections) * draw_curve(hz, 1.5, rng.normal(-0.6, 0.7), rng)
    steps = rng.normal(rng.uniform(-0.14, 0.03), 0.1, len(_OCTAVES_HZ)).cumsum()
    decays_s = t60_s * np.exp(steps - steps[2:4].mean())
    tail = np.zeros(length, np.float32)
    for share, decay_s in zip(np.eye(len(_OCTAVES_HZ)), decays_s, strict=True):
        octave = fft.irfft(spectrum * np.interp(hz, _OCTAVES_HZ, share).astype(np.float32), length)
        tail += octave * np.exp(np.float32(-6.908 / decay_s) * seconds)
    tail[-length // 10 :] *= np.linspace(1, 0, -(-length // 10))

    direct_to_rest_db = np.clip(rng.normal(-1, 6), -13, 18)
    tail *= 10 ** (-direct_to_rest_db / 20) / np.linalg.norm(tail)
    full, direct = np.pad(tail, (_ONSET, 0)), np.zeros(2 * _ONSET + 1, np.float32)
    full[_ONSET] += 1
    direct[_ONSET:] = full[_ONSET : 2 * _ONSET + 1]  # the first 2.5 ms, as for a measured room
    return Response(full, direct, t60_s)


def vary_room(room: Response, rng: np.random.Generator) -> Response:
    """Make a room larger or smaller, nearer or farther, and perhaps quicker to decay."""
    rest = room.full[: round(_LONGEST_S * SAMPLE_RATE)].copy()
    direct = room.direct[: len(rest)]
    rest[: len(direct)] -= direct
    start, t60_s = len(direct), room.t60_measured_s
    if len(rest) - start > _ONSET:
        stretch = rng.uniform(0.75, 1.3)
        rest = np.concatenate([rest[:start], soxr.resample(rest[start:], 1, stretch, "LQ")])
        t60_s *= stretch
    if t60_s > rng.uniform(0.4, 1.6):
        added_s = rng.uniform(0.5, 2)
        rest *= 10 ** (-3 * np.maximum(np.arange(len(rest)) - start, 0) / SAMPLE_RATE / added_s)
        t60_s = 1 / (1 / t60_s + 1 / added_s)
    now_db = 20 * np.log10(np.linalg.norm(direct) / (np.linalg.norm(rest) + 1e-12))
    rest *= 10 ** (-np.clip(rng.normal(-0.4 * now_db, 3.5), -9, 12) / 20)
    rest[:start] += direct
    return Response(rest, direct, t60_s)
