"""Integrated loudness (ITU-R BS.1770-4), for a recording of any length."""

import functools

import numpy as np
import scipy

from kpfcp_core.array_types import RealArray
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.scorer import Chunk, Column, Context, Meter, Scorer

_OFFSET_DB, _ABSOLUTE_GATE_LUFS, _RELATIVE_GATE = -0.691, -70, 0.1
_HOPS_PER_SECOND, _HOPS_PER_BLOCK = 10, 4


class LoudnessMeter(Meter):
    """Weights every channel by 1. The meter in `pyloudnorm` would need the whole recording."""

    def __init__(self, rate: int) -> None:
        self._rate, self._sections = rate, _design_k_weighting(rate)
        self._hops: list[RealArray] = []

    def add(self, chunk: Chunk) -> None:
        audio = chunk.audio
        if not self._hops:
            self._state = np.zeros((len(self._sections), 2, audio.shape[1]))
        weighted, self._state = scipy.signal.sosfilt(self._sections, audio, axis=0, zi=self._state)
        hops = np.arange(len(audio) * _HOPS_PER_SECOND // self._rate + 1)
        edges = hops * self._rate // _HOPS_PER_SECOND
        power = np.square(weighted[: edges[-1]]).sum(axis=1)
        self._hops.append(np.add.reduceat(power, edges[:-1]) / np.diff(edges))

    def read(self, column: str, context: Context) -> float:
        hops = np.concatenate([[], *self._hops])
        if len(hops) < _HOPS_PER_BLOCK:
            raise InputError("it is shorter than 0.4 s")
        blocks = np.convolve(hops, np.ones(_HOPS_PER_BLOCK) / _HOPS_PER_BLOCK, "valid")
        blocks = blocks[blocks > 10 ** ((_ABSOLUTE_GATE_LUFS - _OFFSET_DB) / 10)]
        if not len(blocks):
            raise InputError(f"it is quieter than {_ABSOLUTE_GATE_LUFS} LUFS")
        gated = blocks[blocks > _RELATIVE_GATE * blocks.mean()]
        return float(_OFFSET_DB + 10 * np.log10(gated.mean())) + context.gain_db


@functools.cache
def _design_k_weighting(rate: int) -> RealArray:
    """Use De Man's parameters, which give the standard's own coefficients at 48 kHz."""
    from pyloudnorm import IIRfilter

    stages = (
        IIRfilter(3.99984385397, 0.7071752369554193, 1681.9744509555319, rate, "high_shelf_DeMan"),
        IIRfilter(0.0, 0.5003270373253953, 38.13547087613982, rate, "high_pass_DeMan"),
    )
    return np.array([[*stage.b, *stage.a] for stage in stages])


_COLUMN = Column("loudness_lufs", "Loudness", "LUFS", better=None, digits=1, minor=True)
_WARM_UP = functools.partial(_design_k_weighting, 16_000)
LOUDNESS = Scorer((_COLUMN,), LoudnessMeter, warm_up=_WARM_UP, in_survey=True)
