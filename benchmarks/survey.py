"""What the survey and `--score` cost, beside `dereverb`."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.material import write_corpus
from benchmarks.measuring import print_table, run_command
from kpfcp_core import dereverberate
from kpfcp_core.arrays import Samples
from kpfcp_core.metrics import SCORERS
from kpfcp_core.metrics.meter_set import MeterSet
from kpfcp_core.settings import SAMPLE_RATE

_CLIP_S, _CLIPS = 6, 300


def run(audio: Samples) -> None:
    clips = audio.reshape(-1, _CLIP_S * SAMPLE_RATE)

    def speed(action: Callable[[Samples], object]) -> str:
        action(clips[0])
        start = time.process_time()
        for clip in clips:
            action(clip)
        return f"{len(audio) / SAMPLE_RATE / (time.process_time() - start):.0f}"

    def measuring(*others: str) -> Callable[[Samples], object]:
        scorers = {name: x for name, x in SCORERS.items() if x.in_survey or name in others}
        return lambda clip: MeterSet(scorers, SAMPLE_RATE).measure([clip]).read()

    actions = {
        "the survey's measures": measuring(),
        "with SRMR": measuring("srmr"),
        "with SRMR and DNSMOS": measuring("srmr", "dnsmos"),
        "`refined`": lambda clip: dereverberate(clip, SAMPLE_RATE),
    }
    print_table(
        ["6 s clips, CPU time", "times real time"], ([k, speed(v)] for k, v in actions.items())
    )

    with tempfile.TemporaryDirectory() as name:
        corpus = write_corpus(Path(name, "in"), audio, [_CLIP_S] * _CLIPS)
        rows = [
            [
                f"`{job}`",
                f"{run_command(job, corpus, '-o', Path(name, job), '--workers', 1).seconds:.1f}",
            ]
            for job in ("survey", "dereverb")
        ]
    print_table([f"{_CLIPS} such clips, one worker", "seconds"], rows)
