"""Training GTCRN to estimate the direct path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from kpfcp_core.array_types import RealArray, Spectrum
from kpfcp_core.dsp.level import LevelTracker
from kpfcp_core.dsp.stft import HOP, StftAnalyser
from kpfcp_core.networks.gtcrn.model import GTCRN
from kpfcp_core.networks.torch_backend import load_tensors
from kpfcp_core.settings import SAMPLE_RATE
from kpfcp_core.training.checkpoint import copy_tensors
from kpfcp_core.training.data.corpus import TrainingClip
from kpfcp_core.training.data.mixtures import Mixtures
from kpfcp_core.training.losses import LOSS_RMS, hybrid_loss
from kpfcp_core.training.tasks.base import Task
from kpfcp_core.weights import Weights

_VALID_BATCHES, _VALID_BATCH_SIZE, _VALID_S = 12, 4, 4


class GtcrnTask(Task):
    """Each example is a short mixture, which the network begins with an empty state."""

    lead_in_frames = 0
    """One example in four has this many frames before it, which the loss leaves out."""

    def set_up(self) -> nn.Module:
        self._mixtures = Mixtures(self.corpus, self.bank, self.recipe.wide, self.recipe.kept_noise)
        self._valid: list[list[Tensor]] = []
        return self.build_network()

    def build_network(self) -> nn.Module:
        return load_tensors(GTCRN(), self.base.gtcrn if self.base else {})

    def extract_features(self, mixture: Spectrum, level: RealArray, start: int) -> list[RealArray]:
        """Return the arrays that `predict` takes, from the frame `start` on."""
        scale = level[:, None, None]
        return [np.stack([mixture.real, mixture.imag], 1) / scale, scale]

    def predict(self, inputs: list[Tensor], target: Tensor) -> tuple[Tensor, Tensor]:
        """Return the network's estimate, and the part of the target that it stands for."""
        return self.network(inputs[0]) * inputs[1], target

    def compute_loss(self, step: int, worker: int) -> Tensor:
        recipe, rng = self.recipe, np.random.default_rng([self.recipe.seed, step, 1 + worker])
        return self._loss(self._draw_batch(self.corpus.train, recipe.batch, recipe.segment_s, rng))

    def validate(self) -> dict[str, float]:
        rng, clips = np.random.default_rng(0), self.corpus.valid
        self._valid = self._valid or [
            self._draw_batch(clips, _VALID_BATCH_SIZE, _VALID_S, rng)
            for _ in range(min(_VALID_BATCHES, len(clips)))
        ]
        self.network.eval()
        return {"loss": float(np.mean([self._loss(batch).item() for batch in self._valid]))}

    def export(self, run: dict[str, Any]) -> bytes:
        runs = [*(self.base.training.get("gtcrn", []) if self.base else []), run]
        return Weights(copy_tensors(self.network), training={"gtcrn": runs}).to_bytes()

    def _loss(self, batch: list[Tensor]) -> Tensor:
        return hybrid_loss(*self.predict(batch[:-1], batch[-1]), self.recipe.band_weight)

    def _draw_batch(
        self, clips: Sequence[TrainingClip], size: int, seconds: float, rng: np.random.Generator
    ) -> list[Tensor]:
        """Draw the network's inputs, followed by the target."""
        leads = [self.lead_in_frames * (index % 4 == 1) for index in range(size)]
        length = round(seconds * SAMPLE_RATE)
        pairs = [self._mixtures.draw(clips, length + lead * HOP, rng) for lead in leads]
        examples = []
        for pair, lead in zip(pairs, leads, strict=True):
            gain = LOSS_RMS / (float(pair[0].std()) + 1e-8)
            mixture, direct = (StftAnalyser().process(gain * signal) for signal in pair)
            # Half of the examples begin as if speech, perhaps louder, had gone before.
            earlier = np.square(np.abs(mixture)).mean(1).max() * 10 ** rng.uniform(-0.3, 0.6)
            level = LevelTracker(float(earlier) if rng.random() < 0.5 else 0.0).process(mixture)
            target = np.stack([direct.real, direct.imag], 1)[lead:]
            examples.append([*self.extract_features(mixture, level, lead), target])
        return [self.stack(arrays) for arrays in zip(*examples, strict=True)]
