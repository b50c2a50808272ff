"""What microphones and recorders do to a sound, drawn at random. Signals are at 16 kHz."""

from __future__ import annotations

import io

import numpy as np
import soundfile
from scipy import fft

from kpfcp_core.array_types import RealArray, Samples
from kpfcp_core.settings import SAMPLE_RATE

_KNOTS_HZ = np.geomspace(40, 8000, 10)
_TAPS = 256


def frequencies_hz(length: int) -> RealArray:
    return np.fft.rfftfreq(length, 1 / SAMPLE_RATE).astype(np.float32)


def draw_curve(
    hz: RealArray, spread_db: float, tilt_db: float, rng: np.random.Generator
) -> RealArray:
    """Draw smooth gains: `tilt_db` an octave about 1 kHz, and bumps of about `spread_db`."""
    knots_db = rng.normal(0, spread_db, len(_KNOTS_HZ)) + tilt_db * np.log2(_KNOTS_HZ / 1000)
    return (10 ** (np.interp(hz, _KNOTS_HZ, knots_db) / 20)).astype(np.float32)


def draw_microphone(rng: np.random.Generator) -> Samples:
    """Draw a microphone's response: uneven, often with little bass, sometimes band-limited."""
    hz = np.maximum(frequencies_hz(8 * _TAPS), 1).astype(float)
    gains = draw_curve(hz, rng.uniform(0, 4), rng.normal(-0.3, 1.2), rng).astype(float)
    low_hz, high_hz, kind = rng.uniform(20, 200) * (rng.random() < 0.5), 1e5, rng.random()
    if kind < 0.04:
        low_hz, high_hz = rng.uniform(50, 300), rng.uniform(3200, 3800)
    elif kind < 0.2:
        high_hz = rng.uniform(4500, 7800)
    gains /= np.sqrt((1 + (low_hz / hz) ** 4) * (1 + (hz / high_hz) ** 60))
    cepstrum = fft.irfft(np.log(gains + 1e-4))  # folded, it gives the minimum phase
    cepstrum[1 : len(cepstrum) // 2] *= 2
    cepstrum[len(cepstrum) // 2 + 1 :] = 0
    return fft.irfft(np.exp(fft.rfft(cepstrum)))[: 2 * _TAPS].astype(np.float32)


def clip_peaks(audio: Samples, rng: np.random.Generator) -> Samples:
    limit = np.abs(audio).max() * rng.uniform(0.25, 0.8)
    return np.clip(audio, -limit, limit)


def apply_codec(audio: Samples, rng: np.random.Generator) -> Samples:
    """Encode and decode the audio, with Vorbis at a low bit rate or with 8-bit mu-law."""
    peak, file = 2 * float(np.abs(audio).max()) + 1e-9, io.BytesIO()
    if rng.random() < 0.7:
        level = rng.uniform(0.6, 1)
        soundfile.write(file, audio / peak, SAMPLE_RATE, format="OGG", compression_level=level)
    else:
        soundfile.write(file, audio / peak, SAMPLE_RATE, "ULAW", format="WAV")
    file.seek(0)
    return np.resize(soundfile.read(file, dtype="float32")[0], len(audio)) * peak


def draw_opening(length: int, rng: np.random.Generator) -> RealArray:
    """Draw the gain of a recording that opens with a fade, digital silence, or both.

    Editors add fades, and codecs and resamplers add a few milliseconds of each.
    """
    silence_s = 10 ** rng.uniform(-3, -0.5) * (rng.random() < 0.5)
    fade_s = 10 ** rng.uniform(-3.3, -0.8)
    seconds = np.arange(length, dtype=np.float32) / SAMPLE_RATE
    gain = np.clip((seconds - silence_s) / fade_s, 0, 1) ** rng.choice([1, 2])
    return gain.astype(np.float32)
