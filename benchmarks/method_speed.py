"""This times the other methods and the stages, whole and hop by hop, beside `nara_wpe`."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from nara_wpe.wpe import wpe, wpe_v8

from benchmarks.measure import measure_best_times, print_table
from kpfcp_core import Dereverberator, FilterSettings, dereverberate
from kpfcp_core.array_types import RealArray, Samples, Spectrum
from kpfcp_core.dsp.level import LevelTracker
from kpfcp_core.dsp.resampling import resample
from kpfcp_core.dsp.stft import BINS, HOP, StftSynthesiser, stft
from kpfcp_core.filters.rls import Rls
from kpfcp_core.filters.weight import PaperWeight
from kpfcp_core.methods import METHODS
from kpfcp_core.methods.awpe import make_online_wpe
from kpfcp_core.methods.registry import INPUT_METHOD
from kpfcp_core.methods.wpe import DELAY, ITERATIONS, TAPS
from kpfcp_core.native import LANES
from kpfcp_core.networks.bandnet.tail import TailPredictor
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.weights import load_weights
from pipelines.report.filter_cost import fcp_macs, kpfcp_macs

_SECONDS, _ROUNDS = 10, 2
_TIMED_ELSEWHERE = (INPUT_METHOD, "refined", "refined-offline")
_EAGER_HOPS = 125
_ORDERS = (3, 4, 5)
_PEERS = {"`nara_wpe.wpe`": wpe, "`nara_wpe.wpe_v8`": wpe_v8}  # its default, and its fastest
_ONLINE_PEER = "`nara_wpe` online"


def run(audio: Samples) -> dict[str, str]:
    torch.set_num_threads(1)
    audio = audio[: _SECONDS * SAMPLE_RATE]
    mixture = stft(audio)
    level = LevelTracker().process(mixture)
    direct = Networks(load_weights()).start_gtcrn()(mixture / level[:, None]) * level[:, None]
    tables = _time_whole_recording(audio, mixture, level)
    return tables | {"hops": _time_hops(audio, mixture), "kernels": _time_kernels(mixture, direct)}


def _time_whole_recording(audio: Samples, mixture: Spectrum, level: RealArray) -> dict[str, str]:
    eager = Networks(load_weights(), "torch")
    contiguous = np.ascontiguousarray(mixture.T[:, None], complex)
    actions: dict[str, Callable[[], Any]] = {
        name: functools.partial(peer, contiguous, TAPS, DELAY, ITERATIONS)
        for name, peer in _PEERS.items()
    }
    actions["`refined`, on digital silence"] = lambda: dereverberate(0 * audio, SAMPLE_RATE)
    for name in [*(x for x in METHODS if x not in _TIMED_ELSEWHERE), "kpfcp:3", "kpfcp:5"]:
        actions[f"`{name}`"] = functools.partial(dereverberate, audio, SAMPLE_RATE, name)
    stages: dict[str, Callable[[], Any]] = {
        "STFT and inverse": lambda: StftSynthesiser().process(stft(audio)),
        "Tail predictor": lambda: TailPredictor().process(mixture, level),
        "GTCRN, eager torch": lambda: eager.start_gtcrn()(mixture / level[:, None]),
    }
    times = measure_best_times(actions | stages, _ROUNDS)
    speeds = {name: f"{_SECONDS / seconds:.0f}" for name, seconds in times.items()}
    return {
        "methods": print_table(["method", "times real time"], ([x, speeds[x]] for x in actions)),
        "stages": print_table(["stage", "times real time"], ([x, speeds[x]] for x in stages)),
    }


def _time_hops(audio: Samples, mixture: Spectrum) -> str:
    hops = audio.reshape(-1, HOP)
    steps: dict[str, tuple[Any, Any]] = {
        _ONLINE_PEER: (make_online_wpe().step_frame, mixture[..., None])
    }
    for name in ("kpfcp", "gtcrn"):
        steps[f"`{name}`"] = (Dereverberator(SAMPLE_RATE, method=name).process, hops)
    hops_48k = resample(audio, SAMPLE_RATE, 3 * SAMPLE_RATE).reshape(len(hops), -1)
    steps["`refined`, at 48 kHz"] = (Dereverberator(3 * SAMPLE_RATE).process, hops_48k)
    eager = Dereverberator(SAMPLE_RATE, method="gtcrn", backend="torch")
    steps["`gtcrn`, eager torch"] = (eager.process, hops[:_EAGER_HOPS])
    times: dict[str, list[float]] = {name: [] for name in steps}
    for turn in range(5):
        for name, (step, inputs) in steps.items():
            for hop in np.array_split(inputs, 5)[turn]:
                start = time.perf_counter()
                step(hop)
                times[name].append(1000 * (time.perf_counter() - start))
    peer = np.mean(times[_ONLINE_PEER])
    return print_table(
        ["one 8 ms hop a call", "mean (ms)", "99th percentile (ms)", f"times {_ONLINE_PEER}"],
        (
            [name, f"{np.mean(t):.2f}", f"{np.percentile(t, 99):.2f}", f"{peer / np.mean(t):.2f}"]
            for name, t in times.items()
        ),
    )


def _make_kernel_action(order: int, mixture: Spectrum, direct: Spectrum) -> Callable[[], Any]:
    """Return an action that runs the KP-FCP kernel of this order, or FCP for order 0."""
    settings = FilterSettings(order=order or 1)
    weight = PaperWeight(BINS, settings.weight_floor).process(mixture)
    return lambda: Rls(BINS, settings, kronecker=order > 0).process(mixture, direct, weight)


def _time_kernels(mixture: Spectrum, direct: Spectrum) -> str:
    matrix = np.random.default_rng(0).standard_normal((1200, 1200), np.float32)
    rows = []
    for isa in LANES:
        actions = {
            str(order): _make_kernel_action(order, mixture, direct) for order in (0, *_ORDERS)
        }
        with mock.patch.dict(os.environ, KPFCP_ISA=isa):
            times = measure_best_times(actions | {"peak": lambda: matrix @ matrix}, _ROUNDS)
        peak = len(matrix) ** 3 / times.pop("peak")
        for order, seconds in zip((0, *_ORDERS), times.values(), strict=True):
            ratio = times["0"] / seconds
            theory = fcp_macs(81) / kpfcp_macs(9, 9, order) if order else 1
            share = _count_macs(order) * mixture.size / seconds / peak
            name = f"{isa}, " + (f"P = {order}" if order else "FCP")
            speeds = [f"{_SECONDS / seconds:.0f}", f"{ratio:.2f}"]
            rows.append([name, *speeds, f"{ratio / theory:.0%}", f"{share:.0%}"])
    header = ["kernel", "times real time", "times FCP"]
    return print_table([*header, "of the paper's MAC ratio", "of the core's peak"], rows)


def _count_macs(order: int) -> int:
    """Count the multiply-adds for a bin and frame: 12 for each element of U, 16 for each tap."""
    sizes = [9 * order] * 2 if order else [81]
    return sum(6 * n * (n - 1) + 16 * n for n in sizes) + 8 * 81 * order
