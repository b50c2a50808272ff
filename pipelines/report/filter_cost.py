"""The paper's operation counts, beside the kernel's time on this machine."""

import functools
import time
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from kpfcp_core.dsp.stft import BINS, HOP
from kpfcp_core.filters.rls import KroneckerFCP, OnlineFCP
from kpfcp_core.native import choose_instruction_set
from kpfcp_core.settings import SAMPLE_RATE, FilterSettings

_FRAMES = 64
_REPEATS = 3


def fcp_macs(taps: int) -> int:
    """Multiply-accumulates for one bin of one frame, from the paper's Table 1."""
    return 16 * taps**2 + 20 * taps + 16


def kpfcp_macs(k1: int, k2: int, order: int) -> int:
    return 16 * order**2 * (k1**2 + k2**2) + order * (8 * k1 * k2 + 16 * k1 + 20 * k2) + 24


def measure_cost(settings: FilterSettings) -> dict[str, Any]:
    """Measure MACs and milliseconds a second of audio, for FCP (order null) and each P."""
    noise = np.random.default_rng(0).standard_normal((2, _FRAMES, 2 * BINS), np.float32)
    mixture, direct = noise.view(np.complex64)
    rows: list[dict[str, Any]] = [{"order": None, "macs": fcp_macs(settings.taps)}]
    makers: list[Any] = [functools.partial(OnlineFCP, BINS, settings.taps)]
    for order in range(1, min(settings.k1, settings.k2) + 1):
        rows.append({"order": order, "macs": kpfcp_macs(settings.k1, settings.k2, order)})
        makers.append(
            functools.partial(KroneckerFCP, BINS, **asdict(replace(settings, order=order)))
        )
    for row, make in zip(rows, makers, strict=True):
        kernel, times = make(), []
        for _ in range(_REPEATS):
            start = time.process_time()
            kernel.process(mixture, direct)
            times.append(time.process_time() - start)
        row["ms"] = 1000 * min(times) * SAMPLE_RATE / (_FRAMES * HOP)
    return {"instruction_set": choose_instruction_set(), "rows": rows}
