"""This predicts the MOS of each method on real recordings made at a distance."""

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark
from benchmarks.quality.scorers import (
    normalise_level,
    score_distill_mos,
    score_dnsmos,
    score_whole_dnsmos,
)
from kpfcp_core.settings import SAMPLE_RATE

_SECONDS = 10


def run(benchmark: Benchmark) -> None:
    clips = benchmark.read("real")
    starts = benchmark.run_methods([normalise_level(x[: _SECONDS * SAMPLE_RATE]) for x in clips])
    rows = [
        ["Distill-MOS", *benchmark.average(score_distill_mos, starts)],
        ["DNSMOS", *benchmark.average(score_dnsmos, starts)],
        [
            "DNSMOS, by `--score`",
            *benchmark.average(score_whole_dnsmos, benchmark.run_methods(clips)),
        ],
    ]
    print_table([f"{len(clips)} real recordings", *benchmark.header], rows)
