"""Integrated loudness (ITU-R BS.1770-4), for a recording of any length."""

from __future__ import annotations

import functools

import numpy as np
from pyloudnorm import IIRfilter
from scipy.signal import sosfilt

from kpfcp_core.arrays import Real, Samples
from kpfcp_core.errors import InputError

_OFFSET_DB, _ABSOLUTE_GATE_LUFS, _RELATIVE_GATE = -0.691, -70, 0.1
_HOPS_A_SECOND, _HOPS_A_BLOCK = 10, 4


class Loudness:
    """`pyloudnorm`'s own meter needs the whole recording. Every channel has the weight 1."""

    def __init__(self, rate: int) -> None:
        self._rate, self._sections = rate, _k_weighting(rate)
        self._hops: list[Real] = []

    def add(self, audio: Samples) -> None:
        """(samples, channels), of whole seconds unless it is the last."""
        if not self._hops:
            self._state = np.zeros((len(self._sections), 2, audio.shape[1]))
        weighted, self._state = sosfilt(self._sections, audio, axis=0, zi=self._state)
        hops = np.arange(len(audio) * _HOPS_A_SECOND // self._rate + 1)
        edges = hops * self._rate // _HOPS_A_SECOND
        power = np.square(weighted[: edges[-1]]).sum(axis=1)
        self._hops.append(np.add.reduceat(power, edges[:-1]) / np.diff(edges))

    def lufs(self) -> float:
        hops = np.concatenate([[], *self._hops])
        if len(hops) < _HOPS_A_BLOCK:
            raise InputError("it is shorter than 0.4 s")
        blocks = np.convolve(hops, np.ones(_HOPS_A_BLOCK) / _HOPS_A_BLOCK, "valid")
        blocks = blocks[blocks > 10 ** ((_ABSOLUTE_GATE_LUFS - _OFFSET_DB) / 10)]
        if not len(blocks):
            raise InputError(f"it is quieter than {_ABSOLUTE_GATE_LUFS} LUFS")
        gated = blocks[blocks > _RELATIVE_GATE * blocks.mean()]
        return float(_OFFSET_DB + 10 * np.log10(gated.mean()))


@functools.cache
def _k_weighting(rate: int) -> Real:
    """De Man's parameters, which give the standard's own coefficients at 48 kHz."""
    stages = (
        IIRfilter(3.99984385397, 0.7071752369554193, 1681.9744509555319, rate, "high_shelf_DeMan"),
        IIRfilter(0.0, 0.5003270373253953, 38.13547087613982, rate, "high_pass_DeMan"),
    )
    return np.array([[*stage.b, *stage.a] for stage in stages])
