"""This scores values of `--keep-room` on data that training holds out, to choose the default."""

import itertools

import numpy as np

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark
from benchmarks.quality.scorers import score_distill_mos, score_dnsmos
from kpfcp_core.acoustics import noises
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import measured_response
from kpfcp_core.metrics import pesq
from kpfcp_core.training.data.corpus import hold_out

_KEEP_ROOM_S = (0, 0.1, 0.2, 0.3, 0.5)
_SECONDS = 6


def run(benchmark: Benchmark) -> None:
    rooms, recorded = (hold_out(benchmark.read(x))[1] for x in ("rirs/train", "noise/train"))
    speech = benchmark.make_passages(len(rooms), _SECONDS, ["speech/valid"])
    rng, pairs = np.random.default_rng(0), []
    for clean, room, noise in zip(speech, rooms, itertools.cycle([*recorded[::2], *[None] * 6])):
        length = len(clean)
        added = noises.draw_air(length, rng) if noise is None else draw_noise(length, noise, rng)
        pairs.append(mix(clean, measured_response(room), added, rng.uniform(10, 25)))
    for method in benchmark.room_keeping_methods:
        outputs = [
            [benchmark.run_method(method, x, t60_s) for x, _ in pairs] for t60_s in _KEEP_ROOM_S
        ]
        rows = [
            ["Distill-MOS", *benchmark.average(score_distill_mos, outputs)],
            ["DNSMOS", *benchmark.average(score_dnsmos, outputs)],
            ["PESQ against the direct path", *benchmark.average_against(pesq, pairs, outputs)],
        ]
        print_table([f"`{method}`, `--keep-room`", *map(str, _KEEP_ROOM_S)], rows)
