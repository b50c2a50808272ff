"""This times each network's kernels, as a share of the rate of a float32 matrix product."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.measure import measure_best_times, print_table
from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.stft import BINS, HOP
from kpfcp_core.legacy.refiner.inputs import FEATURES
from kpfcp_core.legacy.refiner.network import start_refiner
from kpfcp_core.networks.bandnet.design import BANDS, BIN_WIDTH, INPUT_BINS, BandNetConfig
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.weights import SHIPPED, load_weights

_FRAMES, _PIECES = 1280, 40
# Multiply-adds for a frame. GTCRN's: its outer convolutions, six temporal blocks and four paths.
_GTCRN_MACS = 65 * 16 * (45 + 10) + 2 * 33 * 16 * 40 + 6 * (33 * 656 + 1280) + 2 * 33 * (832 + 1024)
_REFINER_MACS = BINS * 24 * (3 * FEATURES + 9 * 24 + 8) + 48 * (3 * (96 + 48) + 33 * 24)


def run(_: Samples) -> dict[str, str]:
    weights, rng = load_weights(), np.random.default_rng(0)
    networks, matrix = Networks(weights), np.ones((1200, 1200), np.float32)
    actions: dict[str, Callable[[], Any]] = {"peak": lambda: matrix @ matrix}
    macs_by_name: dict[str, float] = {}

    def add(name: str, macs: float, start: Callable[[], Any], x: Any, pieces: int) -> None:
        macs_by_name[name], actions[name] = macs, lambda: list(map(start(), np.split(x, pieces)))

    planes = rng.standard_normal((_FRAMES, INPUT_BINS, BIN_WIDTH), np.float32)
    for name, bandnet in weights.bandnets.items():
        title, pieces = ("BandNet, offline", 1) if bandnet.design.offline else ("BandNet", _PIECES)
        start = functools.partial(networks.start_bandnet, name, 0)
        add(title, _count_bandnet_macs(bandnet.design), start, planes, pieces)
    spectrum = rng.standard_normal((_FRAMES, 2 * BINS), np.float32).view(np.complex64)
    add("GTCRN", _GTCRN_MACS, networks.start_gtcrn, spectrum, _PIECES)
    features = rng.standard_normal((_FRAMES, BINS, FEATURES), np.float32)
    start = functools.partial(
        start_refiner, Networks(load_weights(SHIPPED.with_name("retired-3.safetensors")))
    )
    add("The refiner", _REFINER_MACS, start, features, _PIECES)

    times, frame_rate = measure_best_times(actions, 4), SAMPLE_RATE / HOP
    peak, rows = len(matrix) ** 3 / times["peak"], []
    for name, macs in macs_by_name.items():
        rate = _FRAMES / times[name]
        cells = [f"{macs * frame_rate / 1e9:.2f}", f"{rate / frame_rate:.0f}"]
        rows.append([name, *cells, f"{macs * rate / peak:.0%}"])
    header = ["network", "GMAC a second of audio", "times real time", "of the core's peak"]
    return {"networks": print_table(header, rows)}


def _count_bandnet_macs(design: BandNetConfig) -> float:
    """Return BandNet's multiply-adds for one frame."""
    width, frame = design.width, INPUT_BINS * BIN_WIDTH
    block = BANDS * width * ((9 * design.directions + 3) * width + BANDS)
    macs_per_step = design.blocks * block + frame * width
    return frame * (width + 11 * BIN_WIDTH) + macs_per_step / design.stride
