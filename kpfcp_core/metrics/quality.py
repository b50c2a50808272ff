"""Wideband PESQ (ITU-T P.862.2), made safe for any length."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pesq as itu

from kpfcp_core.arrays import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.pair import over_channels
from kpfcp_core.settings import SAMPLE_RATE

# The C code overruns an array after 50 bursts of speech. With its pause, a burst lasts over 0.38 s.
_PIECE_S = 18


def pesq(reference: Any, estimate: Any, sample_rate: int) -> float:
    """From 1.04 to 4.64. Audio over 18 s is cut evenly, and the pieces with speech averaged."""
    return over_channels(_score, reference, estimate, sample_rate, SAMPLE_RATE)


def _score(reference: Samples, estimate: Samples) -> float:
    if len(reference) < SAMPLE_RATE // 4:
        raise InputError("shorter than a quarter of a second")
    count, scores = math.ceil(len(reference) / (_PIECE_S * SAMPLE_RATE)), []
    for wanted, got in zip(*(np.array_split(x, count) for x in (reference, estimate)), strict=True):
        if not wanted.any():
            continue
        code = itu.pesq(SAMPLE_RATE, wanted, got, "wb", on_error=itu.PesqError.RETURN_VALUES)
        if code > 0:
            scores.append(code)
        elif code != itu.PesqError.NO_UTTERANCES_DETECTED:
            raise InputError(f"PESQ failed with the code {code}")
    if not scores:
        raise InputError("no speech was found in the reference")
    return float(np.mean(scores))
