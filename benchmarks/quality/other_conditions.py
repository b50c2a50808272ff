"""This scores PESQ against the direct path, in one condition beyond the paper's at a time."""

from collections.abc import Sequence

import numpy as np
import soxr

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark, Pairs
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import Response, draw_room, measured_response
from kpfcp_core.array_types import Samples
from kpfcp_core.metrics import pesq
from kpfcp_core.settings import SAMPLE_RATE, SNR_RANGE_DB, RoomRanges

_HALL_RANGES = RoomRanges((10.0, 10.0, 3.0), (14.0, 14.0, 5.0), distance_m=(3.0, 4.5))


def run(benchmark: Benchmark) -> None:
    clean, rng = benchmark.read("speech/test"), np.random.default_rng(0)

    def mix_in(rooms: Sequence[Response], snr_db: float | None = None, takes: int = 1) -> Pairs:
        pairs = []
        for i, speech in enumerate(x for x in clean for _ in range(takes)):
            room, noise = rooms[i % len(rooms)], draw_noise(len(speech), None, rng)
            pairs.append(mix(speech, room, noise, snr_db or rng.uniform(*SNR_RANGE_DB)))
        return pairs

    def simulate(ranges: RoomRanges, t60s_s: list[float]) -> list[Response]:
        drawn = (draw_room(ranges, t60_s, rng) for t60_s in t60s_s[: benchmark.most_clips])
        return [benchmark.simulate_response(room) for room in drawn]

    rooms, halls = simulate(RoomRanges(), [0.4, 0.5, 0.7] * 4), simulate(_HALL_RANGES, [1.2] * 4)
    usual_pairs = mix_in(rooms)
    conditions = {
        "measured rooms": mix_in(
            [measured_response(x) for x in benchmark.read("rirs/test")], takes=2
        ),
        "dry speech": [(x, x) for x in clean],
        **{
            f"at {level} dBFS": [(_set_level(x, level), y) for x, y in usual_pairs]
            for level in (-45, -19)
        },
        "no noise": mix_in(rooms, np.inf),
        "5 dB SNR": mix_in(rooms, 5),
        "T60 = 1.2 s, 3 to 4.5 m away": mix_in(halls),
        "through 8 kHz": [(_band_limit(x), _band_limit(y)) for x, y in usual_pairs],
    }
    rows = (
        [
            name,
            *benchmark.average_against(
                pesq, pairs, benchmark.run_methods([x for x, _ in pairs], 0)
            ),
        ]
        for name, pairs in conditions.items()
    )
    print_table(["PESQ, at 0", *benchmark.header], rows)


def _set_level(audio: Samples, level_dbfs: float) -> Samples:
    """Scale the audio to an RMS level, and round it as a 16-bit file would."""
    return np.rint(audio / audio.std() * 10 ** (level_dbfs / 20) * 32768) / 32768


def _band_limit(audio: Samples) -> Samples:
    return soxr.resample(soxr.resample(audio, SAMPLE_RATE, 8000), 8000, SAMPLE_RATE)
