"""`python -m benchmarks.quality SPEECH`: PESQ in conditions beyond the paper's."""

from __future__ import annotations

from collections.abc import Sequence

import click
import numpy as np
import soxr

from benchmarks.material import ROOM, recordings
from benchmarks.measuring import print_table
from kpfcp_core import dereverberate
from kpfcp_core.acoustics.mixing import draw_noise, mix
from kpfcp_core.acoustics.rooms import Response, draw_room, measured_response, simulate_response
from kpfcp_core.arrays import Samples
from kpfcp_core.metrics import pesq
from kpfcp_core.settings import SAMPLE_RATE, SNR_RANGE_DB, RoomRanges

Pairs = list[tuple[Samples, Samples]]
_METHODS = ("observed", "kpfcp:5", "gtcrn", "refined")
_FAR = RoomRanges((10.0, 10.0, 3.0), (14.0, 14.0, 5.0), distance_m=(3.0, 4.5))


@click.command()
@click.argument("speech")
@click.option("--rirs", required=True, help="Measured responses.")
@click.option("--weights", help="[default: the shipped ones]")
def main(speech: str, rirs: str, weights: str | None) -> None:
    clean, rng = recordings(speech), np.random.default_rng(0)

    def place(rooms: Sequence[Response], snr_db: float | None = None, takes: int = 1) -> Pairs:
        return [
            mix(
                x,
                rooms[i % len(rooms)],
                draw_noise(len(x), None, rng),
                snr_db or rng.uniform(*SNR_RANGE_DB),
            )
            for i, x in enumerate(x for x in clean for _ in range(takes))
        ]

    def row(name: str, pairs: Pairs) -> list[str]:
        scores = [
            np.mean(
                [
                    pesq(y, dereverberate(x, SAMPLE_RATE, m, weights=weights), SAMPLE_RATE)
                    for x, y in pairs
                ]
            )
            for m in _METHODS
        ]
        return [name, f"{scores[0]:.2f}", *(f"{x:.2f} ({x - scores[0]:+.2f})" for x in scores[1:])]

    rooms = [
        simulate_response(draw_room(RoomRanges(), t60_s, rng)) for t60_s in (0.4, 0.5, 0.7) * 4
    ]
    halls = [simulate_response(draw_room(_FAR, 1.2, rng)) for _ in range(4)]
    usual = place(rooms)
    conditions = {
        "measured rooms": place([measured_response(x) for x in recordings(rirs)], takes=2),
        "dry speech": [(x, x) for x in clean],
        **{f"at {level} dBFS": [(_at(x, level), y) for x, y in usual] for level in (-45, -19)},
        "no noise": place(rooms, np.inf),
        "5 dB SNR": place(rooms, 5),
        "T60 = 1.2 s, 3 to 4.5 m away": place(halls),
        "through 8 kHz": [(_narrow(x), _narrow(y)) for x, y in usual],
    }
    rows = [row(name, pairs) for name, pairs in conditions.items()]
    print_table(["PESQ", *(f"`{method}`" for method in _METHODS)], rows)
    _ten_minutes(np.resize(np.concatenate(clean), 60 * SAMPLE_RATE), weights)


def _ten_minutes(minute: Samples, weights: str | None) -> None:
    """The same minute ten times over, so that the first and the last compare."""
    noise = draw_noise(len(minute), None, np.random.default_rng(0))
    mixture, direct = mix(minute, simulate_response(ROOM), noise, 25)
    rows = []
    for method in _METHODS:
        dry = dereverberate(np.tile(mixture, 10), SAMPLE_RATE, method, weights=weights).reshape(
            10, -1
        )
        rows.append([f"`{method}`", *(f"{pesq(direct, dry[i], SAMPLE_RATE):.3f}" for i in (0, -1))])
    print_table(["PESQ over ten minutes", "first minute", "last minute"], rows)


def _at(audio: Samples, level_dbfs: float) -> Samples:
    """At an RMS level, and rounded as a 16-bit file would be."""
    return np.rint(audio / audio.std() * 10 ** (level_dbfs / 20) * 32768) / 32768


def _narrow(audio: Samples) -> Samples:
    return soxr.resample(soxr.resample(audio, SAMPLE_RATE, 8000), 8000, SAMPLE_RATE)


if __name__ == "__main__":
    main()
