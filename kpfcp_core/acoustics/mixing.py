"""Clean speech, a room and noise -> a mixture and its direct-path reference."""

from __future__ import annotations

import numpy as np
from scipy.signal import fftconvolve

from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.array_types import Samples

_PEAK = 0.95


def mix(
    clean: Samples, room: Response, noise: Samples, snr_db: float, kept_noise: float = 0.0
) -> tuple[Samples, Samples]:
    """Return (mixture, direct path): aligned, with one gain, and as long as `clean`.

    The SNR is reverberant speech against noise; infinity adds none. The reverberant speech is as
    loud as the clean speech, unless that would clip. The direct path has `kept_noise` times the
    mixture's noise in it. For an array, the noise and the results are (samples, microphones).
    """
    if room.full.ndim == 2:
        clean = np.broadcast_to(clean[:, None], noise.shape)
    reverberant, direct = (
        fftconvolve(clean, h, axes=0)[: len(clean)] for h in (room.full, room.direct)
    )
    noise = noise * (_rms_ratio(reverberant, noise) * 10 ** (-snr_db / 20))
    mixture = reverberant + noise
    if kept_noise:
        direct = direct + kept_noise * noise
    peak = max(np.abs(mixture).max(), np.abs(direct).max(), 1e-20)
    gain = min(_rms_ratio(clean, reverberant), _PEAK / peak)
    return (gain * mixture).astype(np.float32), (gain * direct).astype(np.float32)


def draw_noise(length: int, recording: Samples | None, rng: np.random.Generator) -> Samples:
    """Draw a stretch of the recording, looped if it is short, or white noise if there is none."""
    if recording is None:
        return rng.standard_normal(length, np.float32)
    return recording[(rng.integers(len(recording)) + np.arange(length)) % len(recording)]


def _rms_ratio(a: Samples, b: Samples) -> float:
    """Return the RMS of `a` over that of `b`."""
    energy_a, energy_b = (float(np.square(x, dtype=np.float64).sum()) for x in (a, b))
    return (energy_a / energy_b) ** 0.5 if energy_b else 0.0
