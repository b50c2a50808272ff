"""This times the survey and `--score`, beside `dereverb`."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.input_audio import write_corpus
from benchmarks.measure import print_table, run_command
from kpfcp_core import dereverberate
from kpfcp_core.array_types import Samples
from kpfcp_core.metrics import SCORERS
from kpfcp_core.metrics.meter_set import MeterSet
from kpfcp_core.settings import SAMPLE_RATE

_CLIP_S, _CLIPS = 6, 300


def run(audio: Samples) -> None:
    clips = audio.reshape(-1, _CLIP_S * SAMPLE_RATE)

    def measure_speed(action: Callable[[Samples], object]) -> str:
        action(clips[0])
        start = time.process_time()
        for clip in clips:
            action(clip)
        return f"{len(audio) / SAMPLE_RATE / (time.process_time() - start):.0f}"

    def make_scoring_action(*extra_scorers: str) -> Callable[[Samples], object]:
        scorers = {name: x for name, x in SCORERS.items() if x.in_survey or name in extra_scorers}
        return lambda clip: MeterSet(scorers, SAMPLE_RATE).measure([clip]).read()

    actions = {
        "the survey's measures": make_scoring_action(),
        "with SRMR": make_scoring_action("srmr"),
        "with SRMR and DNSMOS": make_scoring_action("srmr", "dnsmos"),
        "`refined`": lambda clip: dereverberate(clip, SAMPLE_RATE),
    }
    rows = [[title, measure_speed(action)] for title, action in actions.items()]
    print_table(["6 s clips, CPU time", "times real time"], rows)

    with tempfile.TemporaryDirectory() as name:
        corpus = write_corpus(Path(name, "in"), audio, [_CLIP_S] * _CLIPS)
        rows = []
        for job in ("survey", "dereverb"):
            usage = run_command(job, corpus, "-o", Path(name, job), "--workers", 1)
            rows.append([f"`{job}`", f"{usage.seconds:.1f}"])
    print_table([f"{_CLIPS} such clips, one worker", "seconds"], rows)
