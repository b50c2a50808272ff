"""A network with its examples: everything that one process needs to compute a gradient."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kpfcp_core.dsp.level import LevelTracker
from kpfcp_core.dsp.stft import HOP, Analyser
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.training.corpus import Utterance
from kpfcp_core.training.examples import Examples
from kpfcp_core.training.loss import hybrid_loss
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.training.tasks import make_task
from kpfcp_core.weights import Weights

LOSS_RMS = 10 ** (-25 / 20)  # the loss's terms are balanced for speech at about this level
_VALID_BATCHES = 12
_VALID_S = 4

Batch = tuple[list[Tensor], Tensor]
"""The task's inputs, and the target."""


class Learner:
    def __init__(
        self, recipe: Recipe, examples: Examples, base: Weights | None, device: str
    ) -> None:
        tune_process()
        torch.manual_seed(recipe.seed)
        self._recipe, self._examples, self._device = recipe, examples, device
        self._task = make_task(recipe.network, base)
        self.network = self._task.network.to(device)
        self.parameters = list(self.network.parameters())
        self._valid: list[Batch] = []

    def gradient(self, step: int, worker: int) -> tuple[float, Tensor]:
        """The loss and its flat gradient, on a batch that depends only on seed, step and worker."""
        recipe, rng = self._recipe, np.random.default_rng([self._recipe.seed, step, 1 + worker])
        batch = self._batch(self._examples.corpus.train, recipe.batch, recipe.segment_s, rng)
        self.network.train()
        loss = self._loss(batch)
        parts = torch.autograd.grad(loss, self.parameters)
        return loss.item(), torch.cat([part.flatten() for part in parts])

    @torch.no_grad()
    def validation_loss(self) -> float:
        if not self._valid:
            rng, speech = np.random.default_rng(0), self._examples.corpus.valid
            count = min(_VALID_BATCHES, len(speech))
            self._valid = [self._batch(speech, 4, _VALID_S, rng) for _ in range(count)]
        self.network.eval()
        return float(np.mean([self._loss(batch).item() for batch in self._valid]))

    def _loss(self, batch: Batch) -> Tensor:
        return hybrid_loss(*self._task.compare(*batch), self._recipe.band_weight)

    def _batch(
        self, speech: Sequence[Utterance], size: int, seconds: float, rng: np.random.Generator
    ) -> Batch:
        leads = [self._task.lead_in_frames * (index % 4 == 1) for index in range(size)]
        length = round(seconds * SAMPLE_RATE)
        pairs = [self._examples.draw(speech, length + lead * HOP, rng) for lead in leads]
        examples = []
        for pair, lead in zip(pairs, leads, strict=True):
            gain = LOSS_RMS / (float(pair[0].std()) + 1e-8)
            mixture, direct = (Analyser().process(gain * signal) for signal in pair)
            # Half of the examples begin as if speech, perhaps louder, had gone before.
            earlier = np.square(np.abs(mixture)).mean(1).max() * 10 ** rng.uniform(-0.3, 0.6)
            level = LevelTracker(float(earlier) if rng.random() < 0.5 else 0.0).process(mixture)
            target = np.stack([direct.real, direct.imag], 1)[lead:]
            examples.append([*self._task.inputs(mixture, level, lead), target])
        *inputs, targets = (
            torch.from_numpy(np.stack(part)).to(self._device)
            for part in zip(*examples, strict=True)
        )
        return inputs, targets


def tune_process() -> None:
    """One thread (the tensors are too small to share), no denormals, and no page faults."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(-4, 0)  # M_MMAP_MAX and M_TRIM_THRESHOLD: keep freed blocks for the next step
        libc.mallopt(-1, 1 << 30)
