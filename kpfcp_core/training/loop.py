"""The training loop of every network: schedule, validation, checkpoints and resuming."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Generator, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import torch

from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.errors import InputError
from kpfcp_core.training import checkpoint
from kpfcp_core.training.checkpoint import Progress
from kpfcp_core.training.data.corpus import Corpus
from kpfcp_core.training.data.room_bank import read_bank, simulate_bank
from kpfcp_core.training.moving_average import MovingAverage
from kpfcp_core.training.pooled_workers import PooledWorkers, check_pool_device
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.training.soap import GpuSoap, Soap
from kpfcp_core.training.tasks.base import Task
from kpfcp_core.training.workers import Workers
from kpfcp_core.weights import Weights, weights_for_resume

WEIGHTS_FILE = "weights.safetensors"
CHECKPOINT_FILE = "checkpoint.safetensors"
BASE_FILE = "start.safetensors"
"""The run's copy of the weights that it started from."""
_CHECKPOINT_S = 240


class RunFolder(Protocol):
    """The folder where a run keeps its files. A write appears whole or not at all."""

    def exists(self, name: str) -> bool: ...
    def read(self, name: str) -> bytes: ...
    def write(self, name: str, data: bytes) -> None: ...


@dataclass(frozen=True)
class Training:
    """A run. It ends at the recipe's last epoch, or at `steps` or `minutes` if those come first."""

    corpus: Corpus
    recipe: Recipe
    folder: RunFolder
    base: Weights | None = None
    """The weights to start from, or None for a random start."""
    minutes: float | None = None
    steps: int | None = None
    workers: int = 1
    device: str = "cpu"
    checkpoint_steps: int | None = None
    """Validate and save after every so many steps, in place of every four minutes."""

    def run(self) -> Generator[Progress, None, None]:
        """Train, or resume from the folder's checkpoint. Yield the progress after every step."""
        training, saved = self._resume()
        task_class, base = self.recipe.task.load(), training.base
        task_class.check_base(self.recipe, base)  # now, and not after minutes of simulating rooms
        if self.recipe.pool:
            check_pool_device(self.device)
        if base and not saved:
            self.folder.write(BASE_FILE, base.to_copy())
        make_task = functools.partial(task_class, self.recipe, self.corpus, self._load_bank(), base)
        workers = (
            PooledWorkers(make_task, self.workers, self.device)
            if self.recipe.pool
            else Workers(functools.partial(make_task, self.device), self.workers)
        )
        try:
            yield from training._train(workers, saved)
        finally:
            workers.close()

    def _train(self, workers: Workers | PooledWorkers, saved: bytes | None) -> Iterator[Progress]:
        task, recipe = workers.task, self.recipe
        soap = GpuSoap if recipe.pool and task.parameters[0].is_cuda else Soap
        kind: Any = soap if recipe.optimiser == "soap" else torch.optim.AdamW
        optimiser = kind(task.parameters, lr=recipe.learning_rate, weight_decay=recipe.weight_decay)
        now = checkpoint.restore(saved, task.network, optimiser) if saved else Progress()
        batches_a_step = 1 if recipe.pool else self.workers
        steps_an_epoch = math.ceil(len(self.corpus.train) / (recipe.batch * batches_a_step))
        last_step = self.steps or recipe.epochs * steps_an_epoch
        budget_s = 60 * (self.minutes or math.inf)
        saved_at = time.monotonic()
        start, core_start = saved_at - now.seconds, workers.core_seconds() - now.core_seconds
        now.fraction = max(now.step / last_step, now.seconds / budget_s)
        while now.fraction < 1:
            loss, gradient = workers.compute_gradient(now.step)
            if not gradient.isfinite().all():
                raise InputError(f"training diverged at step {now.step}: lower the learning rate")
            rate = recipe.learning_rate_at(now.step, now.step // steps_an_epoch, now.fraction)
            _apply_gradient(optimiser, task.parameters, gradient, rate, recipe.max_gradient_norm)
            MovingAverage(optimiser, recipe.average_steps).update(now.step)
            now.step += 1
            now.seconds = time.monotonic() - start
            now.core_seconds = workers.core_seconds() - core_start
            now.fraction = min(max(now.step / last_step, now.seconds / budget_s), 1)
            now.train_loss = loss if now.step == 1 else 0.99 * now.train_loss + 0.01 * loss
            every, overdue = self.checkpoint_steps, time.monotonic() - saved_at > _CHECKPOINT_S
            errors = {}
            if now.fraction == 1 or (now.step % every == 0 if every else overdue):
                errors, saved_at = self._validate_and_save(task, optimiser, now), time.monotonic()
            try:
                yield replace(now, valid_errors=errors)
            except GeneratorExit:
                if now.fraction < 1:
                    self._validate_and_save(task, optimiser, now)
                raise

    def _validate_and_save(
        self, task: Task, optimiser: torch.optim.Optimizer, now: Progress
    ) -> dict[str, float]:
        """Write a checkpoint, and the weights if they are the best so far. Return other errors."""
        with MovingAverage(optimiser, self.recipe.average_steps).in_place(), torch.no_grad():
            errors = task.validate()
            now.valid_loss = errors.pop("loss")
            if now.valid_loss < now.best_valid_loss or not task.exports_best:
                now.best_valid_loss = min(now.valid_loss, now.best_valid_loss)
                self.folder.write(WEIGHTS_FILE, task.export(self._summarise(now) | errors))
        data = checkpoint.save(task.network, optimiser, now, self._fixed_settings())
        self.folder.write(CHECKPOINT_FILE, data)
        return errors

    def _summarise(self, now: Progress) -> dict[str, Any]:
        """Return what the weights' metadata says of this run."""
        return {
            "recipe": asdict(self.recipe),
            "data": self.corpus.summarise(),
            "workers": self.workers,
            "steps": now.step,
            "core_hours": round(now.core_seconds / 3600, 3),
            "valid_loss": round(now.valid_loss, 4),
        }

    def _fixed_settings(self) -> dict[str, Any]:
        """Return what must not change when a run resumes. Its length may."""
        settings = asdict(self.recipe) | {"data": self.corpus.summarise()}
        del settings["epochs"]
        return settings | {"start": self.base.digest if self.base else "random"}

    def _resume(self) -> tuple[Training, bytes | None]:
        """Return this run as it began, and its checkpoint if it has one."""
        if not self.folder.exists(CHECKPOINT_FILE):
            return self, None
        data = self.folder.read(CHECKPOINT_FILE)
        try:
            earlier, base = checkpoint.read_settings(data), self.base
            if base and base.digest != earlier["start"]:
                base = base_for_resume(base, earlier["start"], self.folder)
                base = self.recipe.task.load().recover_base(base, earlier["start"])
            training = replace(self, base=base)
            checkpoint.check_same_settings(earlier, training._fixed_settings())
        except InputError as error:
            raise InputError(f"cannot resume {self.folder}/{CHECKPOINT_FILE}: {error}") from error
        return training, data

    def _load_bank(self) -> list[Response]:
        """Read the simulated rooms from the folder. The first start simulates them."""
        recipe, kind = self.recipe, "wide" if self.recipe.wide else "paper"
        name = f"rooms-{kind}-{recipe.seed}-{recipe.rooms}.safetensors"
        if not self.folder.exists(name):
            self.folder.write(name, simulate_bank(recipe, self.workers))
        return read_bank(self.folder.read(name))


def base_for_resume(base: Weights, digest: str | None, folder: RunFolder) -> Weights:
    """Return the weights that the run in `folder` started from, if an upgrade has replaced them."""
    copy = folder.read(BASE_FILE) if folder.exists(BASE_FILE) else None
    return weights_for_resume(base, digest, copy)


def _apply_gradient(
    optimiser: torch.optim.Optimizer,
    parameters: list[torch.nn.Parameter],
    gradient: torch.Tensor,
    learning_rate: float,
    max_norm: float,
) -> None:
    gradient = gradient * min(1.0, max_norm / (float(gradient.norm()) + 1e-12))
    parts = gradient.split([parameter.numel() for parameter in parameters])
    for parameter, part in zip(parameters, parts, strict=True):
        parameter.grad = part.view_as(parameter)
    optimiser.param_groups[0]["lr"] = learning_rate
    optimiser.step()
