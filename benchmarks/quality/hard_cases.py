"""This scores what a mean hides: the first half second, other talkers, a steady voice, an hour."""

import numpy as np

from benchmarks.deepfilternet import DEEPFILTERNET
from benchmarks.input_audio import ROOM, read_recordings
from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark
from benchmarks.quality.scorers import score_distill_mos
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.power import power
from kpfcp_core.dsp.stft import stft
from kpfcp_core.metrics import pesq
from kpfcp_core.settings import SAMPLE_RATE

_COUNT, _SECONDS = 8, 6
_HALF_SECOND = SAMPLE_RATE // 2
_FUNDAMENTAL = slice(3, 8)  # bins: 90 to 240 Hz


def run(benchmark: Benchmark) -> None:
    voices = benchmark.make_passages(12, _SECONDS, ["speech/test_librispeech"])
    speech = benchmark.make_passages(_COUNT, _SECONDS, ["speech/test"])
    babble = benchmark.mix_in_rooms(speech, [np.sum(voices[:8], 0)], (10, 10))
    overlapped = [one + 0.5 * other for one, other in zip(speech, voices, strict=False)]
    talkers = benchmark.mix_in_rooms(overlapped, benchmark.read("noise/test"), (25, 25))
    rows = [["noise in the first half second (dB)", *_measure_first_noise(benchmark, speech)]]
    for name, pairs in [("babble at 10 dB", babble), ("a second talker", talkers)]:
        outputs = benchmark.run_methods([mixture for mixture, _ in pairs])
        rows.append([f"{name}: Distill-MOS", *benchmark.average(score_distill_mos, outputs)])
    rows += [
        ["at 0: a steady voice's fundamental (dB), at worst", *_measure_fundamental(benchmark)],
        ["at 0: PESQ of an hour's first and last minutes", *_score_an_hour(benchmark, speech)],
    ]
    print_table(["hard cases", *benchmark.header], rows)


def _measure_first_noise(benchmark: Benchmark, speech: list[Samples]) -> list[str]:
    delayed = [np.pad(x, (2 * _HALF_SECOND, 0)) for x in speech]
    pairs = benchmark.mix_in_rooms(delayed, benchmark.read("noise/test"), (10, 20))
    mixtures = [mixture for mixture, _ in pairs]
    before = [x[:_HALF_SECOND].std() for x in mixtures]
    after = [[x[:_HALF_SECOND].std() for x in clips] for clips in benchmark.run_methods(mixtures)]
    return [f"{np.mean(20 * np.log10(np.divide(rms, before) + 1e-5)):.0f}" for rms in after]


def _measure_fundamental(benchmark: Benchmark) -> list[str]:
    """Compare the fundamental's level with the direct path's, on the demo's synthetic voices."""
    room, rng = benchmark.simulate_response(ROOM), np.random.default_rng(0)
    pairs = [mix(x, room, draw_noise(len(x), None, rng), 25) for x in read_recordings(None)]

    def measure_level_db(audio: Samples) -> float:
        return float(10 * np.log10(power(stft(audio)[:, _FUNDAMENTAL]).sum()))

    direct_db = np.array([measure_level_db(direct) for _, direct in pairs])
    outputs = benchmark.run_methods([mixture for mixture, _ in pairs], 0)
    return [f"{min([measure_level_db(x) for x in clips] - direct_db):+.1f}" for clips in outputs]


def _score_an_hour(benchmark: Benchmark, speech: list[Samples]) -> list[str]:
    """Repeat one minute sixty times, and score the first and the last minute of the output."""
    minute = np.resize(np.concatenate(speech), 60 * SAMPLE_RATE)
    ((mixture, direct),) = benchmark.mix_in_rooms([minute], benchmark.read("noise/test"), (20, 20))
    repeats, cells = benchmark.most_clips or 60, []
    for method in benchmark.methods:
        if method == DEEPFILTERNET:
            cells.append("")
            continue
        minutes = benchmark.run_method(method, np.tile(mixture, repeats), 0).reshape(repeats, -1)
        cells.append(", ".join(f"{pesq(direct, minutes[k], SAMPLE_RATE):.2f}" for k in (0, -1)))
    return cells
