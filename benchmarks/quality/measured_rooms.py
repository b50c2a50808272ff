"""This scores unseen measured rooms with recorded noise at 10 to 20 dB, and dry speech."""

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark
from benchmarks.quality.scorers import score_distill_mos, score_speaker_similarity
from kpfcp_core.metrics import pesq

_MIXTURES, _SECONDS = 24, 6


def run(benchmark: Benchmark) -> None:
    speech = benchmark.make_passages(_MIXTURES, _SECONDS)
    pairs = benchmark.mix_in_rooms(speech, benchmark.read("noise/test"), (10, 20))
    mixtures = [mixture for mixture, _ in pairs]
    default, driest = benchmark.run_methods(mixtures), benchmark.run_methods(mixtures, 0)
    dry = benchmark.make_passages(8, _SECONDS, ["speech/test"])
    rows = [
        ["default: Distill-MOS", *benchmark.average(score_distill_mos, default)],
        [
            "default: speaker similarity",
            *benchmark.average_against(score_speaker_similarity, pairs, default),
        ],
        ["at 0: PESQ", *benchmark.average_against(pesq, pairs, driest)],
        [
            "at 0: speaker similarity",
            *benchmark.average_against(score_speaker_similarity, pairs, driest),
        ],
        [
            "dry speech, default: PESQ",
            *benchmark.average_against(pesq, [(x, x) for x in dry], benchmark.run_methods(dry)),
        ],
    ]
    print_table([f"{_MIXTURES} mixtures in measured rooms", *benchmark.header], rows)
