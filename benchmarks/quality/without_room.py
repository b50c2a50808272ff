"""This scores speech with no room: in noise or babble at 0 dB, and as dry as it was recorded."""

import itertools

import numpy as np

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.metrics import pesq, si_sdr

_COUNT, _SECONDS = 12, 6
_NO_ROOM = Response(np.ones(1, np.float32), np.ones(1, np.float32), 0.0)


def run(benchmark: Benchmark) -> None:
    speech = benchmark.make_passages(_COUNT, _SECONDS, ["speech/test", "speech/test_vctk"])
    voices = benchmark.make_passages(8, _SECONDS, ["speech/test_librispeech"])
    noises = {"recorded noise": benchmark.read("noise/test"), "babble": [np.sum(voices, 0)]}
    rng, rows = np.random.default_rng(0), []
    for name, recordings in noises.items():
        cases = zip(speech, itertools.cycle(recordings))
        pairs = [mix(x, _NO_ROOM, draw_noise(len(x), noise, rng), 0) for x, noise in cases]
        outputs = benchmark.run_methods([mixture for mixture, _ in pairs], 0)
        rows.append([f"{name} at 0 dB: PESQ", *benchmark.average_against(pesq, pairs, outputs)])
    dry = benchmark.read("speech/test")
    pairs, outputs = [(x, x) for x in dry], benchmark.run_methods(dry, 0)
    for name, metric in [("PESQ", pesq), ("SI-SDR (dB)", si_sdr)]:
        rows.append([f"dry speech: {name}", *benchmark.average_against(metric, pairs, outputs)])
    print_table(["no room, at 0", *benchmark.header], rows)
