"""Why KP-FCP fades on long recordings: its factors drift apart until the inverse meets its cap."""

from __future__ import annotations

from unittest import mock

import numpy as np

from benchmarks.measuring import print_table
from kpfcp_core import FilterSettings, dereverberate
from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.power import power
from kpfcp_core.dsp.stft import stft
from kpfcp_core.filters import reference
from kpfcp_core.settings import MAX_INVERSE, SAMPLE_RATE

_PASSAGE_S = 10
_PASSES = 6


def run(audio: Samples) -> None:
    audio = audio[: _PASSAGE_S * SAMPLE_RATE]
    mixture, direct = (
        stft(x)[:, 8:120:14] for x in (audio, dereverberate(audio, SAMPLE_RATE, "gtcrn"))
    )
    capped, free = (reference.ReferenceKroneckerFCP(8, FilterSettings(order=5)) for _ in range(2))
    rows = []
    for count in range(1, _PASSES + 1):
        outputs = [capped.process(mixture, direct)]
        with mock.patch.object(reference, "MAX_INVERSE", np.inf):
            outputs.append(free.process(mixture, direct))
        norms = [f"{np.median(np.linalg.norm(x.g, axis=1)):.0e}" for x in (capped.one, capped.two)]
        left = [
            f"{10 * np.log10(power(x - direct).sum() / power(mixture).sum()):.1f}" for x in outputs
        ]
        rows.append(
            [count * _PASSAGE_S, *norms, f"{np.mean(capped.two.d >= MAX_INVERSE):.0%}", *left]
        )
    header = ["seconds", "norm of g1", "norm of g2", "of g2's D at the cap"]
    print_table([*header, "put back (dB)", "the same with no cap"], rows)
