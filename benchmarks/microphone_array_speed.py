"""This times one output channel of a microphone array, beside `nara_wpe` with as many taps."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from nara_wpe.wpe import wpe_v8

from benchmarks.input_audio import ROOM
from benchmarks.measure import measure_best_times, print_table
from kpfcp_core import dereverberate
from kpfcp_core.acoustics.mixing import mix
from kpfcp_core.acoustics.rooms import simulate_response
from kpfcp_core.array_types import Samples, Spectrum
from kpfcp_core.dsp.level import LevelTracker
from kpfcp_core.dsp.stft import stft
from kpfcp_core.filters.microphone_array import ArrayFilter, count_span_frames
from kpfcp_core.methods.wpe import DELAY, ITERATIONS
from kpfcp_core.settings import SAMPLE_RATE

_SECONDS = 8
_PEER = "`nara_wpe.wpe_v8`"


def run(audio: Samples) -> dict[str, str]:
    audio, rows = audio[: _SECONDS * SAMPLE_RATE], []
    noise = np.random.default_rng(0).standard_normal((len(audio), 8), np.float32)
    eight_channels = mix(audio, simulate_response(ROOM, 8), noise, 25)[0]
    for count in (4, 8):
        mixture = eight_channels[:, :: 8 // count]
        array = np.stack([stft(channel) for channel in mixture.T], 1)
        by_bin = np.ascontiguousarray(array.transpose(2, 1, 0), complex)
        actions: dict[str, Callable[[], Any]] = {
            _PEER: functools.partial(
                wpe_v8, by_bin, count_span_frames(count) - DELAY, DELAY, ITERATIONS
            ),
            "the plain filter alone": functools.partial(_run_filter, array, False),
            "the Kronecker filter alone": functools.partial(_run_filter, array, True),
        }
        for name in ("refined", "refined-offline", "kawpe"):
            actions[f"`{name}`"] = functools.partial(
                dereverberate, mixture, SAMPLE_RATE, name, array=True, channel=0, threads=1
            )
        times = measure_best_times(actions, 1)
        rows.append([f"{_SECONDS / t:.0f} ({times[_PEER] / t:.1f})" for t in times.values()])
    header = [f"times real time (times {_PEER})", "4 microphones", "8 microphones"]
    return {"arrays": print_table(header, zip(times, *rows, strict=True))}


def _run_filter(array: Spectrum, kronecker: bool) -> None:
    first = array[:, 0].copy()
    ArrayFilter(array.shape[1], 0, kronecker).process(array, first, LevelTracker().process(first))
