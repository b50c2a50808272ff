"""This scores working and faulty arrays on a 10 cm circle, 2 m away, in white noise at 25 dB."""

import functools
from unittest import mock

import numpy as np

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark, Pairs
from kpfcp_core import dereverberate
from kpfcp_core.acoustics.mixing import mix
from kpfcp_core.acoustics.rooms import draw_room
from kpfcp_core.metrics import pesq
from kpfcp_core.settings import SAMPLE_RATE, RoomRanges

_COUNT, _SECONDS = 8, 8
_T60_S = 0.7  # about what walls for 0.6 s by Sabine's formula give


def _simulate_arrays(benchmark: Benchmark) -> Pairs:
    """Return mixtures at eight microphones, each with the first microphone's direct path."""
    rng, pairs = np.random.default_rng(0), []
    for clean in benchmark.make_passages(_COUNT, _SECONDS):
        room = draw_room(RoomRanges(distance_m=(2, 2)), _T60_S, rng)
        noise = rng.standard_normal((len(clean), 8), np.float32)
        mixture, direct = mix(clean, benchmark.simulate_response(room, 8), noise, 25)
        pairs.append((mixture, direct[:, 0]))
    return pairs


def _add_faults(pairs: Pairs) -> dict[str, Pairs]:
    """Make faulty arrays of up to four microphones, by fault. The first microphone is intact."""
    faults: dict[str, Pairs] = {}
    for (eight, direct), (other, other_direct) in zip(pairs, pairs[1:] + pairs[:1], strict=True):
        four, half = eight[:, ::2], len(direct) // 2
        limit = np.abs(four).max() * np.array([1, 0.1, 1, 1])
        moved = np.concatenate([four[:half], other[half:, ::2]])
        cases = {
            "identical channels": (four[:, [0, 0]], direct),
            "a dead microphone": (four * [1, 0, 1, 1], direct),
            "a clipped microphone": (four.clip(-limit, limit), direct),
            "unrelated channels": (np.stack([four[:, 0], other[:, 0]], 1), direct),
            "talker and room change": (moved, np.concatenate([direct[:half], other_direct[half:]])),
        }
        for name, pair in cases.items():
            faults.setdefault(name, []).append(pair)
    return faults


def run(benchmark: Benchmark) -> None:
    pairs, methods = _simulate_arrays(benchmark), benchmark.room_keeping_methods

    def score(cases: Pairs, names: list[str], array: bool) -> list[str]:
        outputs = [[benchmark.run_method(y, x, 0, array=array) for x, _ in cases] for y in names]
        return benchmark.average_against(pesq, cases, outputs)

    # The adaptive baselines take most of the time, so they run only beside the input.
    adaptive = ["awpe", "kawpe"] if "observed" in benchmark.methods else []
    rows, names = [], ["wpe", *adaptive, *methods]
    second_stages = [name for name in methods if name == "refined"]
    for count in (1, 2, 4, 8):
        subset = [(mixture[:, :: 8 // count], direct) for mixture, direct in pairs]
        after_wpe = [(benchmark.run_method("wpe", x, array=True), y) for x, y in subset]
        cells = score(after_wpe, ["observed"], False) + score(subset, names[1:], True)
        rows.append([count, *cells, *score(after_wpe, second_stages, False)])
    observed = score(pairs, ["observed"], False)[0]
    header = [f"PESQ (the input: {observed}), by microphones", *(f"`{name}`" for name in names)]
    print_table([*header, *(f"`wpe`, then one-channel `{x}`" for x in second_stages)], rows)

    four = [(mixture[:, ::2], direct) for mixture, direct in pairs]
    # The cache cannot see this patch, so it is not asked for the outputs.
    enhance = functools.partial(dereverberate, weights=benchmark.weights, keep_room_s=0, channel=0)
    with mock.patch("kpfcp_core.filters.microphone_array._MAX_PLAIN_CHANNELS", 0):
        outputs = [[enhance(x, SAMPLE_RATE, y, array=True) for x, _ in four] for y in methods]
    cells = benchmark.average_against(pesq, four, outputs)
    print_table(["PESQ", *(f"`{name}`" for name in methods)], [["4, Kronecker", *cells]])

    rows = []
    for name, cases in _add_faults(pairs).items():
        both = zip(score(cases, methods, False), score(cases, methods, True), strict=True)
        rows.append([name, *(f"{alone}, {together}" for alone, together in both)])
    print_table(["PESQ without and with `--array`", *(f"`{name}`" for name in methods)], rows)
