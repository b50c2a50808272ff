"""Each kept room, on speech, rooms and noise that training holds out. It sets the default."""

from __future__ import annotations

import itertools

import numpy as np

from benchmarks.measuring import print_table
from benchmarks.quality.judges import distill_mos, dnsmos
from benchmarks.quality.trial import Trial, means, means_against
from kpfcp_core.acoustics import noises
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import measured_response
from kpfcp_core.metrics import pesq
from kpfcp_core.training.corpus import hold_out

_KEPT_S = (0, 0.1, 0.2, 0.3, 0.5)
_SECONDS = 6


def run(trial: Trial) -> None:
    rooms, recorded = (hold_out(trial.read(x))[1] for x in ("rirs/train", "noise/train"))
    speech, rng, pairs = (
        trial.passages(len(rooms), _SECONDS, ["speech/valid"]),
        np.random.default_rng(0),
        [],
    )
    for clean, room, noise in zip(speech, rooms, itertools.cycle([*recorded[::2], *[None] * 6])):
        added = noises.air(len(clean), rng) if noise is None else draw_noise(len(clean), noise, rng)
        pairs.append(mix(clean, measured_response(room), added, rng.uniform(10, 25)))
    for method, title in zip(trial.methods, trial.header, strict=True):
        if method.startswith("refined"):
            outputs = [[trial.dry(method, x, kept_s) for x, _ in pairs] for kept_s in _KEPT_S]
            rows = [
                ["Distill-MOS", *means(distill_mos, outputs)],
                ["DNSMOS", *means(dnsmos, outputs)],
                ["PESQ against the direct path", *means_against(pesq, pairs, outputs)],
            ]
            print_table([f"{title}, `--keep-room`", *map(str, _KEPT_S)], rows)
