"""Measured rooms that training never saw, with recorded noise at 10 to 20 dB; and dry speech."""

from __future__ import annotations

from benchmarks.measuring import print_table
from benchmarks.quality.judges import distill_mos, transcript, words_changed
from benchmarks.quality.trial import Trial, means, means_against
from kpfcp_core.metrics import pesq

_MIXTURES, _SECONDS = 24, 6


def run(trial: Trial) -> None:
    speech = trial.passages(_MIXTURES, _SECONDS)
    pairs = trial.in_measured_rooms(speech, trial.read("noise/test"), (10, 20))
    mixtures = [mixture for mixture, _ in pairs]
    driest, wanted = trial.outputs(mixtures, 0), [transcript(direct) for _, direct in pairs]
    changed = [
        sum(words_changed(words, transcript(x)) for words, x in zip(wanted, its, strict=True))
        for its in driest
    ]
    dry = trial.passages(8, _SECONDS, ["speech/test"])
    rows = [
        ["default: Distill-MOS", *means(distill_mos, trial.outputs(mixtures))],
        ["at 0: PESQ", *means_against(pesq, pairs, driest)],
        ["at 0: words changed", *(f"{x / sum(map(len, wanted)):.0%}" for x in changed)],
        [
            "dry speech, default: PESQ",
            *means_against(pesq, [(x, x) for x in dry], trial.outputs(dry)),
        ],
    ]
    print_table([f"{_MIXTURES} mixtures in measured rooms", *trial.header], rows)
