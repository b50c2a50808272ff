"""This times every method and stage on one thread, whole and hop by hop, beside the peers."""

import functools
import os
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
import torch
from nara_wpe.wpe import wpe, wpe_v8

from benchmarks.deepfilternet import DEEPFILTERNET, DEEPFILTERNET_METHOD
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
from kpfcp_core.user_code import UserCode
from kpfcp_core.weights import load_weights
from pipelines.report.filter_cost import fcp_macs, kpfcp_macs

_SECONDS, _ROUNDS = 10, 5
_ORDERS = (3, 4, 5)
_PEERS = {"`nara_wpe.wpe`": wpe, "`nara_wpe.wpe_v8`": wpe_v8}  # its default, and its fastest
_ONLINE_PEER = "`nara_wpe` online"


def run(audio: Samples) -> None:
    torch.set_num_threads(1)
    audio = audio[: _SECONDS * SAMPLE_RATE]
    mixture = stft(audio)
    level = LevelTracker().process(mixture)
    direct = Networks(load_weights()).start_gtcrn()(mixture / level[:, None]) * level[:, None]
    _time_whole_recording(audio, mixture, direct, level)
    _time_hops(audio, mixture)
    _time_kernels(mixture, direct)


def _time_whole_recording(
    audio: Samples, mixture: Spectrum, direct: Spectrum, level: RealArray
) -> None:
    native, eager = (Networks(load_weights(), backend) for backend in ("native", "torch"))
    contiguous = np.ascontiguousarray(mixture.T[:, None], complex)
    actions: dict[str, Callable[[], Any]] = {
        name: functools.partial(peer, contiguous, TAPS, DELAY, ITERATIONS)
        for name, peer in _PEERS.items()
    }
    deepfilternet = UserCode.open(DEEPFILTERNET_METHOD).load()
    for _ in range(_ROUNDS):  # each recording needs a new state, and making that is not timed
        deepfilternet.prepare()
    actions[DEEPFILTERNET] = lambda: dereverberate(audio, SAMPLE_RATE, DEEPFILTERNET_METHOD)
    peers = [*_PEERS, DEEPFILTERNET]
    actions["method `refined`, on digital silence"] = lambda: dereverberate(0 * audio, SAMPLE_RATE)
    for name in [*(x for x in METHODS if x != INPUT_METHOD), "kpfcp:3", "kpfcp:5"]:
        actions[f"method `{name}`"] = functools.partial(dereverberate, audio, SAMPLE_RATE, name)
    actions |= {
        "STFT and inverse": lambda: StftSynthesiser().process(stft(audio)),
        "GTCRN, native": lambda: native.start_gtcrn()(mixture / level[:, None]),
        "GTCRN, eager torch": lambda: eager.start_gtcrn()(mixture / level[:, None]),
        "KP-FCP kernel, P = 4": _make_kernel_action(4, mixture, direct),
        "tail predictor": lambda: TailPredictor().process(mixture, level),
    }
    times = measure_best_times(actions, _ROUNDS)
    print_table(
        ["whole recording", "times real time", *(f"times {peer}" for peer in peers)],
        (
            [name, f"{_SECONDS / t:.0f}", *(f"{times[peer] / t:.2f}" for peer in peers)]
            for name, t in times.items()
        ),
    )


def _time_hops(audio: Samples, mixture: Spectrum) -> None:
    hops = audio.reshape(-1, HOP)
    steps: dict[str, tuple[Any, Any]] = {
        _ONLINE_PEER: (make_online_wpe().step_frame, mixture[..., None])
    }
    for name in ("kpfcp", "refined", "gtcrn"):
        steps[f"`{name}`"] = (Dereverberator(SAMPLE_RATE, method=name).process, hops)
    hops_48k = resample(audio, SAMPLE_RATE, 3 * SAMPLE_RATE).reshape(len(hops), -1)
    steps["`refined`, at 48 kHz"] = (Dereverberator(3 * SAMPLE_RATE).process, hops_48k)
    eager = Dereverberator(SAMPLE_RATE, method="gtcrn", backend="torch")
    steps["`gtcrn`, eager torch"] = (eager.process, hops)
    times: dict[str, list[float]] = {name: [] for name in steps}
    for turn in np.array_split(np.arange(len(hops)), 5):
        for name, (step, inputs) in steps.items():
            for index in turn:
                start = time.perf_counter()
                step(inputs[index])
                times[name].append(1000 * (time.perf_counter() - start))
    peer = np.mean(times[_ONLINE_PEER])
    print_table(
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


def _time_kernels(mixture: Spectrum, direct: Spectrum) -> None:
    matrix = np.random.default_rng(0).standard_normal((1200, 1200), np.float32)
    rows = []
    for isa in LANES:
        actions = {
            str(order): _make_kernel_action(order, mixture, direct) for order in (0, *_ORDERS)
        }
        with mock.patch.dict(os.environ, KPFCP_ISA=isa):
            times = measure_best_times(actions | {"peak": lambda: matrix @ matrix}, 3)
        peak = len(matrix) ** 3 / times.pop("peak")
        for order, seconds in zip((0, *_ORDERS), times.values(), strict=True):
            ratio = times["0"] / seconds
            theory = fcp_macs(81) / kpfcp_macs(9, 9, order) if order else 1
            share = _count_macs(order) * mixture.size / seconds / peak
            name = f"{isa}, " + (f"P = {order}" if order else "FCP")
            speeds = [f"{_SECONDS / seconds:.0f}", f"{ratio:.2f}"]
            rows.append([name, *speeds, f"{ratio / theory:.0%}", f"{share:.0%}"])
    header = ["kernel", "times real time", "times FCP"]
    print_table([*header, "of the paper's MAC ratio", "of the core's peak"], rows)


def _count_macs(order: int) -> int:
    """Count the multiply-adds for a bin and frame: 12 for each element of U, 16 for each tap."""
    sizes = [9 * order] * 2 if order else [81]
    return sum(6 * n * (n - 1) + 16 * n for n in sizes) + 8 * 81 * order
