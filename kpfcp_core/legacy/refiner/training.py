"""Training the refiner behind a frozen GTCRN, for `kpfcp train --network refiner`."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.errors import InputError
from kpfcp_core.legacy.refiner.inputs import RefinerInputs
from kpfcp_core.legacy.refiner.mixer import combine
from kpfcp_core.legacy.refiner.model import Refiner
from kpfcp_core.legacy.refiner.tail import TailCanceller
from kpfcp_core.legacy.released_weights import read_released
from kpfcp_core.networks.prepared import Networks
from kpfcp_core.networks.torch_backend import load_tensors
from kpfcp_core.training.checkpoint import copy_tensors
from kpfcp_core.training.losses import resynthesise
from kpfcp_core.training.tasks.base import NamedWeights
from kpfcp_core.training.tasks.gtcrn import GtcrnTask
from kpfcp_core.weights import SHIPPED, Weights, load_weights

_RELEASES = [SHIPPED.with_name(f"retired-{number}.safetensors") for number in (1, 2, 3)]
"""The released weights that have a refiner, oldest first."""


class RefinerTask(GtcrnTask):
    """The examples and the loss are GTCRN's."""

    lead_in_frames = 375  # for the filter to converge on

    def build_network(self) -> nn.Module:
        assert self.base is not None
        self._start, self._frozen = _add_last_refiner(self.base), Networks(self.base)
        return load_tensors(Refiner(), self._start.refiner)

    def extract_features(self, mixture: Spectrum, level: RealArray, start: int) -> list[RealArray]:
        direct = self._frozen.start_gtcrn()(mixture * (1 / level[:, None])) * level[:, None]
        filtered = mixture
        if self.recipe.task.filtered:
            filtered = TailCanceller().process(mixture, direct, level)
        spectra = (x[start:] for x in (mixture, direct, filtered, level))
        return list(RefinerInputs().extract(*spectra))

    def predict(self, inputs: list[Tensor], target: Tensor) -> tuple[Tensor, Tensor]:
        controls = self.network(inputs[0]).permute(3, 0, 1, 2).contiguous().unbind()
        estimate = torch.stack(combine(torch, controls, inputs[1].unbind(1)), 2)
        return resynthesise(estimate), target[:, 3:-3]

    def export(self, run: dict[str, Any]) -> bytes:
        earlier, filtered = self._start.training, self.recipe.task.filtered
        runs = {"gtcrn": earlier.get("gtcrn", []), "refiner": [*earlier.get("refiner", []), run]}
        tensors = copy_tensors(self.network)
        return Weights(self._start.gtcrn, tensors, True, filtered, runs).to_bytes()

    @classmethod
    def choose_base(cls, weights: NamedWeights | None, donor: NamedWeights | None) -> Weights:
        if weights is None:
            raise InputError("a refiner is trained behind a GTCRN: name its file with --weights")
        name, base = weights
        if not base.normalises_level:
            raise InputError(f"{name} is not kpfcp's own: train the GTCRN from it first")
        if donor is None:
            return base
        if not (other := _add_last_refiner(donor[1])).refiner:
            raise InputError(f"{donor[0]} has no refiner to start from")
        runs = base.training | {"refiner": other.training.get("refiner", [])}
        return replace(other, gtcrn=base.gtcrn, training=runs)

    @classmethod
    def recover_base(cls, base: Weights, digest: str) -> Weights:
        """A run that took the shipped refiner with `--refiner-from` keeps the one that it took."""
        bases = [
            replace(load_weights(x), gtcrn=base.gtcrn, training=base.training) for x in _RELEASES
        ]
        if base.digest != bases[-1].digest:
            return base
        return next((old for old in bases if old.digest == digest), base)


def _add_last_refiner(weights: Weights) -> Weights:
    """Let shipped weights that have no refiner stand for the last ones that had."""
    if weights.refiner or not (weights.are_shipped or read_released(weights.digest)):
        return weights
    last = load_weights(_RELEASES[-1])
    runs = last.training | {"gtcrn": weights.training.get("gtcrn", [])}
    return replace(last, gtcrn=weights.gtcrn, training=runs)
