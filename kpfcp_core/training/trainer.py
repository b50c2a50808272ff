"""The training loop: schedule, validation, checkpoints and resuming."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import torch

from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.errors import InputError
from kpfcp_core.training import checkpoint
from kpfcp_core.training.average import Average
from kpfcp_core.training.bank import read_bank, simulate_bank
from kpfcp_core.training.checkpoint import Progress
from kpfcp_core.training.corpus import Corpus
from kpfcp_core.training.examples import Examples
from kpfcp_core.training.growing import starting_point
from kpfcp_core.training.learner import Learner
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.training.results import trained_weights
from kpfcp_core.training.scene_learner import SceneLearner
from kpfcp_core.training.soap import Soap
from kpfcp_core.training.workers import AnyLearner, Workers
from kpfcp_core.weights import Weights
from kpfcp_core.weights.retired import as_begun, as_moved

WEIGHTS_FILE = "weights.safetensors"
CHECKPOINT_FILE = "checkpoint.safetensors"
_CHECKPOINT_S = 240
_CLIP_NORM = 3.0


class Folder(Protocol):
    """Where a run keeps its files. A write appears whole or not at all."""

    def exists(self, name: str) -> bool: ...
    def read(self, name: str) -> bytes: ...
    def write(self, name: str, data: bytes) -> None: ...


@dataclass(frozen=True)
class Training:
    """A run. It ends at the recipe's last epoch, or at `steps` or `minutes` if those come first."""

    corpus: Corpus
    recipe: Recipe
    folder: Folder
    base: Weights | None = None
    """Weights to start from; a refiner needs their GTCRN."""
    minutes: float | None = None
    steps: int | None = None
    workers: int = 1
    device: str = "cpu"

    def run(self) -> Generator[Progress, None, None]:
        """Train, or go on from the folder's checkpoint. Yields after every step."""
        training, resumed = self._resume()
        workers = Workers(training._learner_maker(), self.workers)
        try:
            yield from training._loop(workers, resumed)
        finally:
            workers.close()

    def _learner_maker(self) -> Callable[[], AnyLearner]:
        recipe, rest = self.recipe, (self.base, self.device)
        if recipe.trains_bandnet:
            starting_point(recipe.design, self.base)  # refuse now, not after making the bank
            return functools.partial(SceneLearner, recipe, self.corpus, self._bank(), *rest)
        examples = Examples(self.corpus, self._bank(), recipe.wide, recipe.kept_noise)
        return functools.partial(Learner, recipe, examples, *rest)

    def _loop(self, workers: Workers, resumed: bytes | None) -> Iterator[Progress]:
        learner, recipe = workers.learner, self.recipe
        kind: Any = Soap if recipe.optimiser == "soap" else torch.optim.AdamW
        optimiser = kind(
            learner.parameters, lr=recipe.learning_rate, weight_decay=recipe.weight_decay
        )
        now = checkpoint.restore(resumed, learner.network, optimiser) if resumed else Progress()
        steps_an_epoch = math.ceil(len(self.corpus.train) / (recipe.batch * self.workers))
        last_step = self.steps or recipe.epochs * steps_an_epoch
        budget_s = 60 * (self.minutes or math.inf)
        saved_at = time.monotonic()
        start, core_start = saved_at - now.seconds, workers.core_seconds() - now.core_seconds
        now.fraction = max(now.step / last_step, now.seconds / budget_s)
        while now.fraction < 1:
            loss, gradient = workers.gradient(now.step)
            rate = recipe.rate(now.step, now.step // steps_an_epoch, now.fraction)
            if not gradient.isfinite().all():
                raise InputError(f"training diverged at step {now.step}: lower the learning rate")
            _update(optimiser, learner.parameters, gradient, rate)
            Average(optimiser, recipe.average_steps).update(now.step)
            now.step += 1
            now.seconds = time.monotonic() - start
            now.core_seconds = workers.core_seconds() - core_start
            now.fraction = min(max(now.step / last_step, now.seconds / budget_s), 1)
            now.train_loss = loss if now.step == 1 else 0.99 * now.train_loss + 0.01 * loss
            if now.fraction == 1 or time.monotonic() - saved_at > _CHECKPOINT_S:
                self._save(learner, optimiser, now)
                saved_at = time.monotonic()
            try:
                yield replace(now)
            except GeneratorExit:
                if now.fraction < 1:
                    self._save(learner, optimiser, now)
                raise

    def _save(self, learner: AnyLearner, optimiser: torch.optim.Optimizer, now: Progress) -> None:
        with Average(optimiser, self.recipe.average_steps).in_place():
            now.valid_loss = learner.validation_loss()
            if now.valid_loss < now.best_valid_loss:
                now.best_valid_loss = now.valid_loss
                self.folder.write(WEIGHTS_FILE, self._weights(learner, now).to_bytes())
        data = checkpoint.save(learner.network, optimiser, now, self._identity())
        self.folder.write(CHECKPOINT_FILE, data)

    def _weights(self, learner: AnyLearner, now: Progress) -> Weights:
        facts = {
            "recipe": asdict(self.recipe),
            "data": self.corpus.summary(),
            "workers": self.workers,
            "steps": now.step,
            "core_hours": round(now.core_seconds / 3600, 3),
            "valid_loss": round(now.valid_loss, 4),
        }
        return trained_weights(
            self.recipe, self.base, checkpoint.tensors_of(learner.network), facts
        )

    def _identity(self) -> dict[str, Any]:
        """What must not change when a run resumes. Its length may."""
        identity = asdict(self.recipe) | {"data": self.corpus.summary()}
        del identity["epochs"]
        return identity | {"start": self.base.digest if self.base else "random"}

    def _resume(self) -> tuple[Training, bytes | None]:
        """This run as it began, and its checkpoint if it has one."""
        if not self.folder.exists(CHECKPOINT_FILE):
            return self, None
        data = self.folder.read(CHECKPOINT_FILE)
        try:
            earlier = checkpoint.run_of(data)
            start = earlier["start"]
            training = replace(self, base=self.base and as_moved(as_begun(self.base, start), start))
            checkpoint.check_same_run(earlier, training._identity())
        except InputError as error:
            raise InputError(f"cannot resume {self.folder}/{CHECKPOINT_FILE}: {error}") from error
        return training, data

    def _bank(self) -> list[Response]:
        recipe = self.recipe
        name = (
            f"rooms-{'wide' if recipe.wide else 'paper'}-{recipe.seed}-{recipe.rooms}.safetensors"
        )
        if not self.folder.exists(name):
            self.folder.write(name, simulate_bank(recipe, self.workers))
        return read_bank(self.folder.read(name))


def _update(
    optimiser: torch.optim.Optimizer,
    parameters: list[torch.nn.Parameter],
    gradient: torch.Tensor,
    rate: float,
) -> None:
    gradient = gradient * min(1.0, _CLIP_NORM / (float(gradient.norm()) + 1e-12))
    parts = gradient.split([parameter.numel() for parameter in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.grad = part.view_as(parameter)
    optimiser.param_groups[0]["lr"] = rate
    optimiser.step()
