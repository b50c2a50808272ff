"""Predicted MOS on recordings that were really made at a distance."""

from __future__ import annotations

from benchmarks.measuring import print_table
from benchmarks.quality.judges import at_speaking_level, distill_mos, dnsmos
from benchmarks.quality.trial import Trial, means
from kpfcp_core.settings import SAMPLE_RATE

_SECONDS = 10


def run(trial: Trial) -> None:
    clips = [at_speaking_level(x[: _SECONDS * SAMPLE_RATE]) for x in trial.read("real")]
    outputs = trial.outputs(clips)
    rows = [["Distill-MOS", *means(distill_mos, outputs)], ["DNSMOS", *means(dnsmos, outputs)]]
    print_table([f"{len(clips)} real recordings", *trial.header], rows)
