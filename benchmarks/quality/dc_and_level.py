"""This measures how much a DC offset, or a level above full scale, changes the chains' output."""

import numpy as np

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark
from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.settings import SAMPLE_RATE

_COUNT, _SECONDS = 4, 4
_QUIET_RMS, _OFFSET, _GAIN = 0.005, 0.02, 10_000


def run(benchmark: Benchmark) -> None:
    speech = benchmark.make_passages(_COUNT, _SECONDS)
    pairs = benchmark.mix_in_rooms(speech, benchmark.read("noise/test"), (20, 20))
    quiet, rng = [x * (_QUIET_RMS / x.std()) for x, _ in pairs], np.random.default_rng(0)
    hiss = _QUIET_RMS / 20 * rng.standard_normal((len(quiet[0]), 2), np.float32)
    cases = {
        "16 kHz": (SAMPLE_RATE, quiet),
        "48 kHz": (48_000, [resample(x, SAMPLE_RATE, 48_000) for x in quiet]),
        "two microphones": (SAMPLE_RATE, [np.stack([x, np.roll(x, 2)], 1) + hiss for x in quiet]),
    }
    methods, rows = benchmark.room_keeping_methods, []
    changes = {f"an offset of {_OFFSET}": (1, _OFFSET), f"{_GAIN:,} times as loud": (_GAIN, 0)}
    for change, (gain, offset) in changes.items():
        for name, (rate, clips) in cases.items():
            worst = (
                max(_measure_change_db(benchmark, method, x, rate, gain, offset) for x in clips)
                for method in methods
            )
            rows.append([f"{change}, {name}", *(f"{x:.0f}" for x in worst)])
    title = "speech at -46 dBFS: the output's change after its first second (dB), at worst"
    print_table([title, *(f"`{name}`" for name in methods)], rows)


def _measure_change_db(
    benchmark: Benchmark, method: str, audio: Samples, rate: int, gain: float, offset: float
) -> float:
    plain, changed = (
        benchmark.run_method(method, x, rate=rate, array=audio.ndim == 2)[rate:]
        for x in (audio, gain * audio + offset)
    )
    return float(10 * np.log10(np.square(changed / gain - plain).sum() / np.square(plain).sum()))
