"""This predicts the MOS of each method on real recordings made at a distance."""

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark, average
from benchmarks.quality.scorers import score_distill_mos, score_dnsmos


def run(benchmark: Benchmark) -> None:
    clips = benchmark.read("real")
    outputs = benchmark.run_methods(clips)
    rows = [
        ["Distill-MOS", *average(score_distill_mos, outputs)],
        ["DNSMOS", *average(score_dnsmos, outputs)],
    ]
    print_table([f"{len(clips)} real recordings", *benchmark.header], rows)
