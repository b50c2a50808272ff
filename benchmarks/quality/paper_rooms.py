"""This scores the methods in the paper's rooms and white noise, against the direct path."""

import numpy as np

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import draw_room
from kpfcp_core.metrics import fwsnr, pesq
from kpfcp_core.settings import SNR_RANGE_DB, RoomRanges


def run(benchmark: Benchmark) -> None:
    rng, pairs = np.random.default_rng(0), []
    for clean in benchmark.read("speech/test"):
        for t60_s in (0.4, 0.5, 0.7):
            room = benchmark.simulate_response(draw_room(RoomRanges(), t60_s, rng))
            noise = draw_noise(len(clean), None, rng)
            pairs.append(mix(clean, room, noise, rng.uniform(*SNR_RANGE_DB)))
    outputs = benchmark.run_methods([mixture for mixture, _ in pairs], 0)
    rows = [
        ["at 0: PESQ", *benchmark.average_against(pesq, pairs, outputs)],
        ["at 0: FWSNR (dB)", *benchmark.average_against(fwsnr, pairs, outputs)],
    ]
    print_table([f"{len(pairs)} mixtures in the paper's rooms", *benchmark.header], rows)
