"""This predicts the MOS of each method on real recordings made at a distance."""

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark, average
from benchmarks.quality.scorers import normalise_level, score_distill_mos, score_dnsmos
from kpfcp_core.settings import SAMPLE_RATE

_DISTILL_MOS_SECONDS = 10


def run(benchmark: Benchmark) -> None:
    clips = benchmark.read("real")
    starts = [normalise_level(x[: _DISTILL_MOS_SECONDS * SAMPLE_RATE]) for x in clips]
    rows = [
        ["Distill-MOS", *average(score_distill_mos, benchmark.run_methods(starts))],
        ["DNSMOS", *average(score_dnsmos, benchmark.run_methods(clips))],
    ]
    print_table([f"{len(clips)} real recordings", *benchmark.header], rows)
