"""Extracts BandNet's features from a spectrum, and applies its controls to make a new spectrum.

This is the definition, in NumPy and torch, that `native/bandnet/mixer.h` is tested against. It is
part of the weights' format.
"""

from typing import Any

import numpy as np

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.power import power
from kpfcp_core.networks.bandnet.design import INPUT_BINS

FRAMES_BEFORE, FRAMES_AFTER = 4, 1
"""A frame needs this many frames of context on each side. A causal network ignores the later."""

_POWER_FLOOR = 1e-7  # This is 70 dB under the signal's level.
_HOP_PHASE = np.array([1, 1j, -1, -1j], np.complex64)[np.arange(INPUT_BINS) % 4]
"""A steady tone at each bin's centre advances by this phase in one hop."""


def stack_candidates(mixture: Spectrum, tail: Spectrum, offline: bool) -> Spectrum:
    """Stack the mixture, its predicted tail and five of its neighbours, as (frames, 256, 7).

    Args:
        mixture: it has `FRAMES_BEFORE` frames before those of `tail`, and `FRAMES_AFTER` after.
    """

    def shift(hops: int) -> Spectrum:
        return mixture[FRAMES_BEFORE + hops :][: len(tail), :INPUT_BINS] * _HOP_PHASE ** (-hops % 4)

    padded = np.pad(mixture[FRAMES_BEFORE : FRAMES_BEFORE + len(tail)], ((0, 0), (1, 0)))
    parts = [padded[:, 1:-1], tail[:, :INPUT_BINS], shift(-1), shift(-2)]
    parts += [-padded[:, :-2], -padded[:, 2:], shift(1 if offline else -4)]
    return np.stack(parts, -1)


def extract_features(candidates: Spectrum, level: RealArray) -> RealArray:
    """Extract features (frames, 256, 16) that depend on neither level nor absolute phase."""
    scaled = candidates / level[:, None, None]
    mixture, others = scaled[..., :1], scaled[..., 1:]
    powers = power(np.concatenate([mixture, mixture - others[..., :1]], -1)) + _POWER_FLOOR
    correlations = 2 * others * mixture.conj() / (powers[..., :1] + power(others))
    return np.concatenate(
        [0.25 * np.log(powers) + 1.5, powers**0.25, correlations.view(np.float32)], -1
    )


def combine(xp: Any, controls: Any, candidates: Any) -> Any:
    """Add a complex-weighted sum of the candidates to the mixture, and apply a gain.

    Args:
        xp: `numpy` or `torch`, whichever the arrays belong to.
        controls: complex (..., 8): the gain's logit, in the real part, and seven weights.
        candidates: complex (..., 7).
    """
    gain = 1 / (1 + xp.exp(-xp.clip(2 * controls[..., 0].real, -30, 30)))
    return gain * (candidates[..., 0] + (controls[..., 1:] * candidates).sum(-1))
