"""What BandNet sees of a spectrum, and how its controls make a new one.

This is the definition, in NumPy and torch, that `native/bandnet_mixer.h` is tested against. It is
part of the weights' format.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.dsp.power import power
from kpfcp_core.networks.bandnet.design import SEEN_BINS

BEFORE, AFTER = 4, 1
"""Frames of the mixture that are needed around those in hand. A causal network ignores the last."""

_FLOOR = 1e-7  # 70 dB under the level
_HOP_TURN = np.array([1, 1j, -1, -1j], np.complex64)[np.arange(SEEN_BINS) % 4]
"""How a steady tone at each bin's centre turns in one hop."""


def candidates_of(around: Spectrum, tail: Spectrum, offline: bool) -> Spectrum:
    """(frames, 256, 7): the mixture, its predicted tail, and five neighbours in time and frequency.

    Args:
        around: the mixture, with `BEFORE` frames before `tail`'s and `AFTER` after.
    """

    def shifted(by: int) -> Spectrum:
        return around[BEFORE + by : BEFORE + by + len(tail), :SEEN_BINS] * _HOP_TURN ** (-by % 4)

    wide = np.pad(around[BEFORE : BEFORE + len(tail)], ((0, 0), (1, 0)))
    parts = [wide[:, 1:-1], tail[:, :SEEN_BINS], shifted(-1), shifted(-2)]
    parts += [-wide[:, :-2], -wide[:, 2:], shifted(1 if offline else -4)]
    return np.stack(parts, -1)


def describe(candidates: Spectrum, level: Real) -> Real:
    """Features (frames, 256, 16) that ignore level and absolute phase."""
    scaled = candidates / level[:, None, None]
    mixture, others = scaled[..., :1], scaled[..., 1:]
    powers = power(np.concatenate([mixture, mixture - others[..., :1]], -1)) + _FLOOR
    relations = 2 * others * mixture.conj() / (powers[..., :1] + power(others))
    return np.concatenate(
        [0.25 * np.log(powers) + 1.5, powers**0.25, relations.view(np.float32)], -1
    )


def combine(xp: Any, controls: Any, candidates: Any) -> Any:
    """A gain times the mixture plus a complex-weighted sum of the candidates.

    Args:
        xp: `numpy` or `torch`, whichever the arrays belong to.
        controls: complex (..., 8): the gain's logit, in the real part, and seven weights.
        candidates: complex (..., 7).
    """
    gain = 1 / (1 + xp.exp(-xp.clip(2 * controls[..., 0].real, -30, 30)))
    return gain * (candidates[..., 0] + (controls[..., 1:] * candidates).sum(-1))
