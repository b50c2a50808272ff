"""The surveyor's input features. Trained weights expect exactly these."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from kpfcp_core.array_types import RealArray, Samples

GROUPS, BANDS_PER_GROUP, FEATURES = 8, 4, 8
FRAMES_PER_STEP = 4
_FRAME, _HOP = 512, 256
STEP = FRAMES_PER_STEP * _HOP
"""A step is this many samples at 16 kHz. The network says of each whether it is speech."""

_WINDOW = np.hanning(_FRAME + 1)[:-1].astype(np.float32)
_FLOOR = 1e-5  # 73 dB under the mean power of a bin


def _make_mel_filters(count: int) -> RealArray:
    """Return (bins, count) mel filters that each sum to one. The outer ones reach 0 and 8 kHz."""
    centres_hz = 700 * ((1 + 8000 / 700) ** ((np.arange(count) + 0.5) / count) - 1)
    hz = np.linspace(0, 8000, _FRAME // 2 + 1)
    bands = np.stack([np.interp(hz, centres_hz, peak) for peak in np.eye(count)], 1)
    return (bands / bands.sum(0)).astype(np.float32)


_BANDS, _GROUPS = _make_mel_filters(GROUPS * BANDS_PER_GROUP), _make_mel_filters(GROUPS)


def compute_step_powers(audio: Samples) -> RealArray:
    """Return the mean power of each whole step of the audio."""
    return np.square(audio[: len(audio) // STEP * STEP], dtype=float).reshape(-1, STEP).mean(1)


def extract_features(audio: Samples) -> RealArray:
    """Turn whole steps of 16 kHz audio, at any level, into (groups of bands, frames, features).

    A group has its bands' levels, and four measures of the detail within them, which a room
    blurs: how peaked the spectrum is, how sudden the frame, and how much of the harmonics of 32
    and 64 ms ago is left.
    """
    scaled = (audio / np.sqrt(compute_step_powers(audio).mean() + 1e-30)).astype(np.float32)
    frames = sliding_window_view(np.pad(scaled, (_FRAME - _HOP) // 2, "reflect"), _FRAME)[::_HOP]
    spectrum = scipy.fft.rfft(frames * _WINDOW)
    power = np.square(spectrum.real) + np.square(spectrum.imag) + _FLOOR
    logs, group_power = np.log(power), power @ _GROUPS
    levels = (np.log(power @ _BANDS) + 1) / 4

    peakedness = np.log(group_power) - logs @ _GROUPS - 1
    neighbours = spectrum[:, 1:] * spectrum[:, :-1].conj()  # in phase across bins after an impulse
    aligned = np.hypot(neighbours.real @ _GROUPS[1:], neighbours.imag @ _GROUPS[1:])
    details = [peakedness, 6 * (aligned / group_power - 0.67)]

    ripple = np.zeros_like(logs)
    ripple[:, 2:-2] = logs[:, 2:-2] - (logs[:, :-4] + logs[:, 4:]) / 2
    norm = np.sqrt(np.square(ripple) @ _GROUPS + 1e-3)
    for lag in (2, 4):
        correlation = np.zeros_like(norm)
        correlation[lag:] = (ripple[lag:] * ripple[:-lag]) @ _GROUPS / (norm[lag:] * norm[:-lag])
        details.append(3 * correlation)
    grouped = levels.reshape(len(frames), GROUPS, BANDS_PER_GROUP)
    return np.concatenate([grouped, np.stack(details, -1)], -1).transpose(1, 0, 2)
