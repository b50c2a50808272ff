"""This scores unseen measured rooms with recorded noise at 10 to 20 dB, and dry speech."""

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark, average, average_against
from benchmarks.quality.scorers import count_word_errors, score_distill_mos, transcribe
from kpfcp_core.metrics import pesq

_MIXTURES, _SECONDS = 24, 6


def run(benchmark: Benchmark) -> None:
    speech = benchmark.make_passages(_MIXTURES, _SECONDS)
    pairs = benchmark.mix_in_rooms(speech, benchmark.read("noise/test"), (10, 20))
    mixtures = [mixture for mixture, _ in pairs]
    driest = benchmark.run_methods(mixtures, 0)
    references = [transcribe(direct) for _, direct in pairs]
    changed = [sum(map(count_word_errors, references, map(transcribe, x))) for x in driest]
    dry = benchmark.make_passages(8, _SECONDS, ["speech/test"])
    rows = [
        ["default: Distill-MOS", *average(score_distill_mos, benchmark.run_methods(mixtures))],
        ["at 0: PESQ", *average_against(pesq, pairs, driest)],
        ["at 0: words changed", *(f"{x / sum(map(len, references)):.0%}" for x in changed)],
        [
            "dry speech, default: PESQ",
            *average_against(pesq, [(x, x) for x in dry], benchmark.run_methods(dry)),
        ],
    ]
    print_table([f"{_MIXTURES} mixtures in measured rooms", *benchmark.header], rows)
