"""This times a forward and backward pass with the training kernels, and with torch's layers."""

import functools
from collections.abc import Callable, Iterable, Iterator
from unittest import mock

import torch

from benchmarks.measure import measure_best_times, print_table
from kpfcp_core.array_types import Samples
from kpfcp_core.dsp.stft import stft
from kpfcp_core.native import choose_instruction_set, kernels
from kpfcp_core.networks.bandnet import model
from kpfcp_core.networks.bandnet.design import BIN_WIDTH, INPUT_BINS
from kpfcp_core.networks.bandnet.layout import Precision
from kpfcp_core.networks.bandnet.model import BandNet
from kpfcp_core.networks.gtcrn.model import GTCRN
from kpfcp_core.networks.layers import fused
from kpfcp_core.networks.layers.recurrent import State
from kpfcp_core.training.tasks.base import tune_process
from kpfcp_core.weights import load_weights

_BATCH, _FRAMES = 4, 250


def run(audio: Samples) -> None:
    tune_process()
    header = ["eager torch", "training kernels"]
    print_table(["times real time", *header], [_time_gtcrn(audio, False), *_time_bandnets(False)])
    if kernels.multiplies(choose_instruction_set(), Precision.BF16):
        rows = [_time_gtcrn(audio, True), *_time_bandnets(True)]
        print_table(["the same, bfloat16", *header], rows)


def _time_actions(actions: Iterable[Callable[[], None]]) -> list[str]:
    times = measure_best_times({str(k): action for k, action in enumerate(actions)}, 2)
    return [f"{2 * _BATCH / seconds:.0f}" for seconds in times.values()]


def _time_gtcrn(audio: Samples, bfloat16: bool) -> list[str]:
    spectrum = torch.view_as_real(torch.from_numpy(stft(audio)[: _BATCH * _FRAMES]))
    batch, network = spectrum.mT.unflatten(0, (_BATCH, _FRAMES)).contiguous(), GTCRN()

    def step(state: State | None) -> None:
        with torch.autocast("cpu", enabled=bfloat16 and state is not None):
            network(batch, state).square().sum().backward()  # a state selects torch's own layers

    return ["GTCRN", *_time_actions([lambda: step({}), lambda: step(None)])]


def _time_bandnets(bfloat16: bool) -> Iterator[list[str]]:
    features, keep = torch.randn(_BATCH, _FRAMES, INPUT_BINS, BIN_WIDTH), torch.eye(_BATCH)

    def step(network: BandNet, native: bool) -> None:
        network.low_precision = bfloat16
        with (
            mock.patch.object(model, "can_use_kernels", return_value=native),
            mock.patch.object(fused, "can_use_kernels", return_value=native),
            torch.autocast("cpu", enabled=bfloat16 and not native),
        ):
            network(features, keep, {}).square().sum().backward()

    for name, weights in load_weights().bandnets.items():
        run_step = functools.partial(step, BandNet(weights.design))
        yield [name, *_time_actions(functools.partial(run_step, x) for x in (False, True))]
