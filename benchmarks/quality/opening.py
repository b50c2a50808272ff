"""This scores a clip's start: machine noise before the first word, and a word that is under way."""

import itertools
from collections.abc import Sequence

import numpy as np

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark
from kpfcp_core.acoustics.appliances import draw_motor, draw_water
from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.settings import SAMPLE_RATE

_COUNT, _SECONDS = 20, 2
_PAUSE = slice(SAMPLE_RATE // 8, SAMPLE_RATE // 2)
_ENOUGH_DB = 10
_WORD = SAMPLE_RATE // 4
_SEED = 2**40  # Training draws its synthetic noises with other seeds.


def run(benchmark: Benchmark) -> None:
    speech, recorded = benchmark.make_passages(_COUNT, _SECONDS), benchmark.read("noise/test")
    rng, length = np.random.default_rng(_SEED), (_SECONDS + 1) * SAMPLE_RATE
    speeds, draws = itertools.cycle([2, 3, 4, 5, 2.5]), [draw_motor, draw_water] * _COUNT
    noises = {
        "recorded motors and traffic": recorded,
        "the same, 2 to 5 times as fast": [
            resample(x, round(next(speeds) * SAMPLE_RATE), SAMPLE_RATE) for x in recorded * 3
        ],
        "synthetic appliances": [draw(length, rng) for draw in draws[: len(speech)]],
    }
    rows = [[name, *_measure_pause(benchmark, speech, x)] for name, x in noises.items()]
    title = f"clips whose opening noise falls by {_ENOUGH_DB} dB or more (the median fall, dB)"
    print_table([title, *benchmark.header], rows)
    passages = benchmark.make_passages(_COUNT, _SECONDS + 2)
    in_rooms = [x for x, _ in benchmark.mix_in_rooms(passages, recorded, (10, 20))]
    cases = {"dry": passages, "in a room, with noise": in_rooms}
    rows = [[name, *_measure_first_word(benchmark, x, passages)] for name, x in cases.items()]
    title = "a clip that begins mid-word: that word's change (dB), median and worst"
    print_table([title, *benchmark.header], rows)


def _measure_pause(
    benchmark: Benchmark, speech: Sequence[Samples], noises: Sequence[Samples]
) -> list[str]:
    """Put a second of noise first. It starts at once, fades in over 10 ms, or follows zeros."""
    pairs = benchmark.mix_in_rooms([np.pad(x, (SAMPLE_RATE, 0)) for x in speech], noises, (5, 15))
    ms = np.arange(len(pairs[0][0]), dtype=np.float32) * 1000 / SAMPLE_RATE
    onsets = [ms >= 0, np.minimum(ms / 10, 1), ms >= 20]
    mixtures = [x * onsets[k * len(onsets) // len(pairs)] for k, (x, _) in enumerate(pairs)]
    cells = []
    for outputs in benchmark.run_methods(mixtures):
        falls = [-_compare_db(y[_PAUSE], x[_PAUSE]) for x, y in zip(mixtures, outputs, strict=True)]
        count = sum(fall >= _ENOUGH_DB for fall in falls)
        cells.append(f"{count} of {len(falls)} ({np.median(falls):z.0f})")
    return cells


def _measure_first_word(
    benchmark: Benchmark, clips: Sequence[Samples], clean: Sequence[Samples]
) -> list[str]:
    """Cut each clip in a loud syllable, and compare the next 0.25 s with the uncut one's."""
    hop = SAMPLE_RATE // 50
    seconds = (x[SAMPLE_RATE : 2 * SAMPLE_RATE].reshape(-1, hop) for x in clean)
    starts = [SAMPLE_RATE + hop * int(x.std(1).argmax()) for x in seconds]
    cut = benchmark.run_methods([x[start:] for x, start in zip(clips, starts, strict=True)])
    cells = []
    for of_cut, of_whole in zip(cut, benchmark.run_methods(clips), strict=True):
        cases = zip(of_cut, of_whole, starts, strict=True)
        changes = [_compare_db(x[:_WORD], whole[start:][:_WORD]) for x, whole, start in cases]
        cells.append(f"{np.median(changes):+z.1f}, {min(changes):+z.1f}")
    return cells


def _compare_db(audio: Samples, reference: Samples) -> float:
    return float(20 * np.log10(audio.std() / (reference.std() + 1e-12) + 1e-5))
