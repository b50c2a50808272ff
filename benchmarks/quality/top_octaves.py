"""This measures how closely the level above 8 kHz follows the direct path's, at 48 kHz."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import lfilter, stft

from benchmarks.measure import print_table
from benchmarks.quality.benchmark import Benchmark, Pairs
from kpfcp_core.acoustics.mixing import mix
from kpfcp_core.acoustics.rooms import measured_response
from kpfcp_core.array_types import RealArray, Samples

RATE = 48_000
BANDS_KHZ = ((4, 8), (8, 12), (12, 20))
_FITTED_ROOMS = "College_House"  # The top-band network was fitted in these.
_ROOMS_A_CLIP = 3
_SNR_DB, _FLOOR_DB = 25, 40
_NOISE_CORNERS_HZ = (20, 200)
"""The noise falls from each of these on. At one SNR, the second has 10 dB more hiss."""


def run(benchmark: Benchmark) -> None:
    folder = benchmark.data / "fullband"
    speech = _read(sorted((folder / "speech_test").iterdir())[: benchmark.most_clips])
    rooms = _read([x for x in sorted((folder / "rirs").iterdir()) if _FITTED_ROOMS not in x.name])
    cases = {f"noise falling from {x} Hz": _mix(speech, rooms, x) for x in _NOISE_CORNERS_HZ}
    cases["clean"], rows = [(x, x) for x in speech], []
    for name, pairs in cases.items():
        errors = [
            [measure_errors_db(y, benchmark.run_method(method, x, 0, rate=RATE)) for x, y in pairs]
            for method in benchmark.methods
        ]
        for (low, high), cells in zip(BANDS_KHZ, np.mean(errors, 1).T, strict=True):
            rows.append([f"{name}: {low} to {high} kHz", *(f"{x:.2f}" for x in cells)])
    print_table(["at 0: the level's mean error (dB)", *benchmark.header], rows)


def _mix(speech: Sequence[Samples], responses: Sequence[Samples], corner_hz: float) -> Pairs:
    """Put each clip in several rooms, with noise that falls by 6 dB an octave."""
    rooms, rng = [measured_response(x, RATE) for x in responses], np.random.default_rng(0)
    pole, pairs = np.exp(-2 * np.pi * corner_hz / RATE), []
    for k, clean in enumerate(x for x in speech for _ in range(_ROOMS_A_CLIP)):
        noise = lfilter([1], [1, -pole], rng.standard_normal(len(clean)))
        pairs.append(mix(clean, rooms[k % len(rooms)], noise, _SNR_DB))
    return pairs


def measure_errors_db(direct: Samples, output: Samples) -> RealArray:
    """Return each band's mean absolute error by frame, with both floored under the direct path."""
    hz, _, spectra = stft(np.stack([direct, output]), RATE, nperseg=1024, noverlap=768)
    errors = []
    for low, high in BANDS_KHZ:
        energies = np.square(np.abs(spectra[:, (hz >= 1000 * low) & (hz < 1000 * high)])).sum(1)
        floor = energies[0].max() * 10 ** (-_FLOOR_DB / 10)
        wanted, got = 10 * np.log10(np.maximum(energies, floor))
        errors.append(np.abs(got - wanted).mean())
    return np.array(errors)


def _read(paths: Sequence[Path]) -> list[Samples]:
    recordings = [soundfile.read(path, dtype="float32") for path in paths]
    assert all(rate == RATE and x.ndim == 1 for x, rate in recordings), "expected mono at 48 kHz"
    return [x for x, _ in recordings]
