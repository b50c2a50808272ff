"""This scores working and faulty arrays on a 10 cm circle, 2 m away, in white noise at 25 dB."""

import functools
from unittest import mock

import numpy as np

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark, Pairs, average_against
from kpfcp_core import dereverberate
from kpfcp_core.acoustics.mixing import mix
from kpfcp_core.acoustics.rooms import draw_room, simulate_response
from kpfcp_core.array_types import Samples
from kpfcp_core.metrics import pesq
from kpfcp_core.settings import SAMPLE_RATE, RoomRanges

_COUNT, _SECONDS = 8, 8
_T60_S = 0.7  # about what walls for 0.6 s by Sabine's formula give


def _simulate_arrays(speech: list[Samples]) -> Pairs:
    """Return mixtures at eight microphones, each with the first microphone's direct path."""
    rng, pairs = np.random.default_rng(0), []
    for clean in speech:
        room = draw_room(RoomRanges(distance_m=(2, 2)), _T60_S, rng)
        noise = rng.standard_normal((len(clean), 8), np.float32)
        mixture, direct = mix(clean, simulate_response(room, 8), noise, 25)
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
    pairs = _simulate_arrays(benchmark.make_passages(_COUNT, _SECONDS))
    enhance = functools.partial(dereverberate, weights=benchmark.weights, keep_room_s=0, channel=0)
    methods = benchmark.room_keeping_methods

    def score(cases: Pairs, names: list[str], array: bool) -> list[str]:
        outputs = [[enhance(x, SAMPLE_RATE, name, array=array) for x, _ in cases] for name in names]
        return average_against(pesq, cases, outputs)

    rows, names = [], ["wpe", "awpe", "kawpe", *methods]
    for count in (1, 2, 4, 8):
        subset = [(mixture[:, :: 8 // count], direct) for mixture, direct in pairs]
        after_wpe = [(enhance(x, SAMPLE_RATE, "wpe", array=True), direct) for x, direct in subset]
        cells = score(after_wpe, ["observed"], False) + score(subset, names[1:], True)
        rows.append([count, *cells, *score(after_wpe, ["refined"], False)])
    observed = score(pairs, ["observed"], False)[0]
    header = [f"PESQ (the input: {observed}), by microphones", *(f"`{name}`" for name in names)]
    print_table([*header, "`wpe`, then one-channel `refined`"], rows)

    four = [(mixture[:, ::2], direct) for mixture, direct in pairs]
    with mock.patch("kpfcp_core.filters.microphone_array._MAX_PLAIN_CHANNELS", 0):
        cells = score(four, methods, True)
    print_table(["PESQ", *(f"`{name}`" for name in methods)], [["4, Kronecker", *cells]])

    rows = []
    for name, cases in _add_faults(pairs).items():
        both = zip(score(cases, methods, False), score(cases, methods, True), strict=True)
        rows.append([name, *(f"{alone}, {together}" for alone, together in both)])
    print_table(["PESQ without and with `--array`", *(f"`{name}`" for name in methods)], rows)
