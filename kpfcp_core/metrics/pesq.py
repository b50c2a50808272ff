"""Wideband PESQ (ITU-T P.862.2), made safe for any length."""

import math
from typing import Any

import numpy as np

from kpfcp_core.array_types import Samples
from kpfcp_core.errors import InputError
from kpfcp_core.metrics.reference import average_channels, make_reference_scorer
from kpfcp_core.metrics.scorer import Column
from kpfcp_core.settings import SAMPLE_RATE

# The C code overruns an array after 50 bursts of speech. With its pause, a burst lasts over 0.38 s.
_PIECE_S = 18


def pesq(reference: Any, estimate: Any, sample_rate: int) -> float:
    """Return PESQ, from 1.04 to 4.64. Over 18 s, it is a mean over equal pieces with speech."""
    return average_channels(_score_channel, reference, estimate, sample_rate, SAMPLE_RATE)


def _score_channel(reference: Samples, estimate: Samples) -> float:
    import pesq as itu

    if len(reference) < SAMPLE_RATE // 4:
        raise InputError("shorter than a quarter of a second")
    count, scores = math.ceil(len(reference) / (_PIECE_S * SAMPLE_RATE)), []
    for pair in zip(*(np.array_split(x, count) for x in (reference, estimate)), strict=True):
        if not pair[0].any():
            continue
        code = itu.pesq(SAMPLE_RATE, *pair, "wb", on_error=itu.PesqError.RETURN_VALUES)
        if code > 0:
            scores.append(code)
        elif code != itu.PesqError.NO_UTTERANCES_DETECTED:
            raise InputError(f"PESQ failed with the code {code}")
    if not scores:
        raise InputError("no speech was found in the reference")
    return float(np.mean(scores))


PESQ = make_reference_scorer(pesq, Column("pesq", "PESQ", segmental=True), library="pesq")
