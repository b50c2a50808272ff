"""What differs between training GTCRN and training the refiner."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from kpfcp_core.arrays import Real, Spectrum
from kpfcp_core.legacy.refiner.inputs import RefinerInputs
from kpfcp_core.legacy.refiner.mixer import combine
from kpfcp_core.legacy.refiner.model import Refiner
from kpfcp_core.legacy.refiner.tail import TailCanceller
from kpfcp_core.networks.gtcrn.model import GTCRN
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.networks.torch_backend import load
from kpfcp_core.training.loss import as_heard
from kpfcp_core.weights import Weights
from kpfcp_core.weights.retired import with_refiner


class GtcrnTask:
    lead_in_frames = 0

    def __init__(self, base: Weights | None) -> None:
        self.network: nn.Module = load(GTCRN(), base.gtcrn if base else {})

    def inputs(self, mixture: Spectrum, level: Real, start: int) -> list[Real]:
        scale = level[:, None, None]
        return [np.stack([mixture.real, mixture.imag], 1) / scale, scale]

    def compare(self, inputs: list[Tensor], target: Tensor) -> tuple[Tensor, Tensor]:
        return self.network(inputs[0]) * inputs[1], target


class RefinerTask:
    lead_in_frames = 375
    """One example in four has this much before it, for the filter to converge on."""

    def __init__(self, base: Weights, *, filtered: bool) -> None:
        self.network: nn.Module = load(Refiner(), with_refiner(base).refiner)
        self._frozen, self._filtered = Networks(base), filtered

    def inputs(self, mixture: Spectrum, level: Real, start: int) -> list[Real]:
        direct = self._frozen.gtcrn()(mixture * (1 / level[:, None])) * level[:, None]
        filtered = TailCanceller().process(mixture, direct, level) if self._filtered else mixture
        return list(
            RefinerInputs().extract(*(x[start:] for x in (mixture, direct, filtered, level)))
        )

    def compare(self, inputs: list[Tensor], target: Tensor) -> tuple[Tensor, Tensor]:
        controls = self.network(inputs[0]).permute(3, 0, 1, 2).contiguous().unbind()
        estimate = torch.stack(combine(torch, controls, inputs[1].unbind(1)), 2)
        return as_heard(estimate), target[:, 3:-3]


def make_task(network: str, base: Weights | None) -> GtcrnTask | RefinerTask:
    if network == "gtcrn":
        return GtcrnTask(base)
    assert base is not None
    return RefinerTask(base, filtered=network == "refiner")
