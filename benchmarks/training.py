"""GTCRN's forward and backward pass: the training kernels beside torch's own layers."""

from __future__ import annotations

import torch

from benchmarks.measuring import best_times, print_table
from kpfcp_core.arrays import Samples
from kpfcp_core.dsp.stft import stft
from kpfcp_core.networks.gtcrn.model import GTCRN
from kpfcp_core.networks.layers.recurrent import State
from kpfcp_core.training.learner import tune_process

_BATCH, _FRAMES = 4, 250


def run(audio: Samples) -> None:
    tune_process()
    spectrum = torch.view_as_real(torch.from_numpy(stft(audio)[: _BATCH * _FRAMES]))
    batch, network = spectrum.mT.unflatten(0, (_BATCH, _FRAMES)).contiguous(), GTCRN()

    def step(state: State | None, bfloat16: bool = False) -> None:
        with torch.autocast("cpu", enabled=bfloat16):
            network(batch, state).square().sum().backward()  # a state selects torch's own layers

    actions = {
        "eager torch": lambda: step({}),
        "eager torch, bfloat16": lambda: step({}, bfloat16=True),
        "training kernels": lambda: step(None),
    }
    times = best_times(actions, 2)
    rows = (
        [name, f"{2 * _BATCH / t:.0f}", f"{times['eager torch'] / t:.1f}"]
        for name, t in times.items()
    )
    print_table(["4 examples of 2 s", "times real time", "times eager torch"], rows)
