"""Training the surveyor, which estimates a recording's T60, C50 and SNR, and finds its speech."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.array_types import RealArray, Samples, Tensors
from kpfcp_core.networks.surveyor.features import FRAMES_PER_STEP
from kpfcp_core.networks.surveyor.model import (
    C50_RANGE_DB,
    SHAPES,
    SNR_RANGE_DB,
    T60_OFFSET_S,
    Predictions,
    forward,
)
from kpfcp_core.training.data import labelled_rooms
from kpfcp_core.training.data.corpus import Corpus, TrainingClip
from kpfcp_core.training.data.labelled_rooms import STEPS, LabelledExamples, Sources
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.training.tasks.base import Task
from kpfcp_core.weights.container import pack

_CROPS = (20, 32, 48, 64, STEPS)
_LEAST_SPEECH_STEPS = 8
_VALID_EXAMPLES = 240


@dataclass(frozen=True)
class SurveyorCorpus(Corpus):
    """A corpus whose validation rooms and noises were chosen by the user."""

    valid_rooms: Sequence[Response] = ()
    valid_noises: Sequence[Samples] = ()
    reverberant_speech: Sequence[TrainingClip] = ()


@dataclass(frozen=True)
class SurveyorRecipe(Recipe):
    """The surveyor's examples are all mixed beforehand, and kept in memory."""

    examples: int = 0
    bfloat16: bool = False


def build_recipe(examples: int, bfloat16: bool, seed: int) -> SurveyorRecipe:
    """Return the recipe of the shipped surveyor. It draws its own rooms, and needs no bank."""
    usual = {"epochs": 1, "batch": 24, "segment_s": 6, "wide": True, "rooms": 1, "seed": seed}
    schedule = {"weight_decay": 0.05, "warm_up_steps": 60, "decay_share": 0.7}
    settings: dict[str, Any] = usual | schedule | {"max_gradient_norm": 2, "network": "surveyor"}
    return SurveyorRecipe("soap", 3e-3, None, **settings, examples=examples, bfloat16=bfloat16)


class SurveyorTask(Task):
    """Each step takes crops of one length from the examples."""

    recipe: SurveyorRecipe
    corpus: SurveyorCorpus
    exports_best = False

    def set_up(self) -> nn.Module:
        corpus, rng = self.corpus, np.random.default_rng(self.recipe.seed)
        train, valid, reverberant = (
            [clip.load()[0] for clip in clips]
            for clips in (corpus.train, corpus.valid, corpus.reverberant_speech)
        )
        sources = Sources(valid, corpus.valid_rooms, corpus.valid_noises)
        self._valid = labelled_rooms.draw_validation_examples(sources, _VALID_EXAMPLES, rng)
        sources = Sources(train, corpus.measured_rooms, corpus.noises, reverberant)
        self._examples = labelled_rooms.draw_training_examples(sources, self.recipe.examples, rng)
        return nn.ParameterList(_initialise(name, shape, rng) for name, shape in SHAPES.items())

    def compute_loss(self, step: int, worker: int) -> Tensor:
        batch = self._draw_batch(np.random.default_rng([self.recipe.seed, step, 1 + worker]))
        features, powers, speaking, t60_s, c50_db = (torch.from_numpy(x).float() for x in batch)
        dtype = torch.bfloat16 if self.recipe.bfloat16 else torch.float32
        weights = {name: x.to(dtype) for name, x in zip(SHAPES, self.parameters, strict=True)}
        outputs = forward(torch, weights, features.to(dtype), powers[:, 0] + 1e-12)
        predicted = Predictions(*(x.float() for x in outputs))
        snr_db, step_snr_db = (
            torch.from_numpy(_snr_db(x)) for x in (batch.powers.sum(-1), batch.powers)
        )
        log_t60, true_log_t60 = (torch.log(x + T60_OFFSET_S) for x in (predicted.t60_s, t60_s))
        room = 4 * _huber_loss(log_t60, true_log_t60, 0.03)
        room = room + _huber_loss(predicted.c50_db, c50_db, 0.5, C50_RANGE_DB) / 6
        room = room + _huber_loss(predicted.snr_db, snr_db, 0.5, SNR_RANGE_DB) / 10
        return (
            (room * (speaking.sum(1) >= _LEAST_SPEECH_STEPS)).mean()
            + _huber_loss(predicted.step_snr_db, step_snr_db, 1, (-15, 45)).mean() / 20
            + binary_cross_entropy_with_logits(predicted.speech_logit, speaking)
        )

    def validate(self) -> dict[str, float]:
        """Measure each estimate's mean absolute error, with the weights rounded as when stored."""
        weights = {name: value.astype(np.float32) for name, value in self._round().items()}
        valid = self._valid
        predicted = forward(np, weights, valid.features.astype(np.float32), valid.powers[:, 0])
        labels = {
            "t60_s": valid.t60_s,
            "c50_db": valid.c50_db.clip(*C50_RANGE_DB),
            "snr_db": _snr_db(valid.powers.sum(-1)).clip(*SNR_RANGE_DB),
        }
        errors = {k: float(np.abs(getattr(predicted, k) - x).mean()) for k, x in labels.items()}
        return errors | {"loss": 4 * errors["t60_s"] + errors["c50_db"] / 6 + errors["snr_db"] / 10}

    def export(self, run: dict[str, Any]) -> bytes:
        return pack("surveyor", self._round(), {"training": run})

    def _round(self) -> Tensors:
        return {k: x.detach().half().numpy() for k, x in zip(SHAPES, self.parameters, strict=True)}

    def _draw_batch(self, rng: np.random.Generator) -> LabelledExamples:
        features, powers, speaking, t60_s, c50_db = self._examples
        rows, length = rng.integers(len(t60_s), size=self.recipe.batch), rng.choice(_CROPS)
        start = rng.integers(STEPS - length + 1)
        steps = slice(start, start + length)
        frames = slice(FRAMES_PER_STEP * start, FRAMES_PER_STEP * steps.stop)
        crops = (features[rows, :, frames], powers[rows, :, steps], speaking[rows, steps])
        return LabelledExamples(*crops, t60_s[rows], c50_db[rows])


def _initialise(name: str, shape: tuple[int, ...], rng: np.random.Generator) -> nn.Parameter:
    scale = shape[0] ** -0.5 if name.endswith("weight") else 0
    scale *= 0.1 if name.startswith(("steps", "room", "context")) else 1
    return nn.Parameter(torch.tensor(scale * rng.standard_normal(shape), dtype=torch.float32))


def _huber_loss(
    predicted: Tensor, label: Tensor, beta: float, limits: tuple[float, float] = (-np.inf, np.inf)
) -> Tensor:
    """Compute the Huber loss. Where the label is beyond a limit, any value beyond it is right."""
    low, high = limits
    beyond = ((label >= high) & (predicted >= high)) | ((label <= low) & (predicted <= low))
    return smooth_l1_loss(predicted, label.clip(low, high), reduction="none", beta=beta) * ~beyond


def _snr_db(powers: RealArray) -> RealArray:
    return 10 * np.log10((powers[:, 1] + 1e-14) / (powers[:, 2] + 1e-12))
