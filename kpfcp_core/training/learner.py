"""A network with its examples: everything that one process needs to compute a gradient."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from kpfcp_core.arrays import Real, Samples, Spectrum
from kpfcp_core.gtcrn.model import GTCRN
from kpfcp_core.level import LevelTracker
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.stft import Analyser
from kpfcp_core.training.examples import Examples
from kpfcp_core.training.loss import hybrid_loss
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.weights import Weights

_LOSS_RMS = 10 ** (-25 / 20)  # the loss's terms are balanced for speech at about this level
_VALID_EXAMPLES = 48
_VALID_S = 4

Batch = tuple[Tensor, Tensor, Tensor]
"""The network's input, the level it was divided by, and the target."""


class Learner:
    def __init__(
        self, recipe: Recipe, examples: Examples, base: Weights | None, device: str
    ) -> None:
        _tune_process()
        torch.manual_seed(recipe.seed)
        self.recipe, self._examples, self._device = recipe, examples, device
        self.network: nn.Module = GTCRN()
        self._inputs: Callable[[Spectrum, Real], list[Spectrum]] = lambda mixture, _: [mixture]
        self.network.to(device)
        self.parameters = list(self.network.parameters())
        self._valid: list[Batch] = []

    def gradient(self, step: int, worker: int) -> tuple[float, Tensor]:
        """The loss and its flat gradient, on a batch that depends only on seed, step and worker."""
        rng = np.random.default_rng([self.recipe.seed, step, 1 + worker])
        length = round(self.recipe.segment_s * SAMPLE_RATE)
        speech = self._examples.corpus.train
        pairs = [self._examples.draw(speech, length, rng) for _ in range(self.recipe.batch)]
        inputs, level, target = self._batch(pairs, rng)
        self.network.train()
        loss = hybrid_loss(self.network(inputs) * level, target)
        parts = torch.autograd.grad(loss, self.parameters)
        return loss.item(), torch.cat([part.flatten() for part in parts])

    @torch.no_grad()
    def validation_loss(self) -> float:
        if not self._valid:
            rng, speech = np.random.default_rng(0), self._examples.corpus.valid
            count = min(_VALID_EXAMPLES, 4 * len(speech))
            pairs = [self._examples.draw(speech, _VALID_S * SAMPLE_RATE, rng) for _ in range(count)]
            self._valid = [self._batch(pairs[i : i + 4], rng) for i in range(0, count, 4)]
        self.network.eval()
        losses = [hybrid_loss(self.network(x) * level, y).item() for x, level, y in self._valid]
        return float(np.mean(losses))

    def _batch(self, pairs: list[tuple[Samples, Samples]], rng: np.random.Generator) -> Batch:
        inputs, levels, targets = [], [], []
        for pair in pairs:
            gain = _LOSS_RMS / (float(pair[0].std()) + 1e-8)
            mixture, direct = (Analyser().process(gain * signal) for signal in pair)
            # Half of the examples begin as if speech, perhaps louder, had gone before.
            earlier = np.square(np.abs(mixture)).mean(1).max() * 10 ** rng.uniform(-0.3, 0.6)
            level = LevelTracker(float(earlier) if rng.random() < 0.5 else 0.0).process(mixture)
            inputs.append(_planes(self._inputs(mixture, level)) / level[:, None, None])
            levels.append(level[:, None, None])
            targets.append(_planes([direct]))
        x, scale, y = (
            torch.from_numpy(np.stack(part)).to(self._device) for part in (inputs, levels, targets)
        )
        return x, scale, y


def _planes(spectra: list[Spectrum]) -> Real:
    return np.stack([part for spectrum in spectra for part in (spectrum.real, spectrum.imag)], 1)


def _tune_process() -> None:
    """One thread (the tensors are too small to share), no denormals, and no page faults."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        for option in (-1, -3):  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD: keep freed blocks
            libc.mallopt(option, 1 << 30)
