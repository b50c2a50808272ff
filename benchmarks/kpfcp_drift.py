"""This shows why KP-FCP fades on long recordings: its factors drift until an inverse is capped."""

from unittest import mock

import numpy as np

from benchmarks.measure import print_table
from kpfcp_core import FilterSettings, dereverberate
from kpfcp_core.array_types import Samples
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
    settings = FilterSettings(order=5)
    capped, uncapped = (reference.ReferenceKroneckerFCP(8, settings) for _ in range(2))
    rows = []
    for count in range(1, _PASSES + 1):
        outputs = [capped.process(mixture, direct)]
        with mock.patch.object(reference, "MAX_INVERSE", np.inf):
            outputs.append(uncapped.process(mixture, direct))
        norms = [f"{np.median(np.linalg.norm(x.g, axis=1)):.0e}" for x in (capped.one, capped.two)]
        residual_db = [
            f"{10 * np.log10(power(x - direct).sum() / power(mixture).sum()):.1f}" for x in outputs
        ]
        at_cap = f"{np.mean(capped.two.d >= MAX_INVERSE):.0%}"
        rows.append([count * _PASSAGE_S, *norms, at_cap, *residual_db])
    header = ["seconds", "norm of g1", "norm of g2", "of g2's D at the cap"]
    print_table([*header, "put back (dB)", "the same with no cap"], rows)
