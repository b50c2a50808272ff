"""Computes BandNet's gradients on a GPU, while the worker processes only mix scenes."""

import contextlib
import functools
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kpfcp_core.dsp.stft import BINS
from kpfcp_core.errors import InputError
from kpfcp_core.extras import require_package
from kpfcp_core.networks.bandnet import mixer
from kpfcp_core.networks.bandnet.design import KEEP_KNOTS_S
from kpfcp_core.training.cuda_graph import capture
from kpfcp_core.training.data.scene_pool import DrawScene, SceneKind, ScenePool
from kpfcp_core.training.losses import scene_loss
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.training.tasks.bandnet import CARRIED_SHARE, count_frames

_PIECES = (1, 4)
"""Every other step takes four times as many scenes of a quarter of the length. Long scenes teach
the network to learn a room, and short ones to do without."""


def check_pool_device(device: str) -> None:
    """Raise InputError unless the pool's kernels can run on this device."""
    if torch.device(device).type != "cuda" and not os.environ.get("TRITON_INTERPRET"):
        raise InputError(f"--pool needs --device cuda; got {device!r}")
    require_package("triton", "--pool", "train")


class PooledWorkers:
    """Takes the place of `Workers` when the recipe has a pool.

    Args:
        make_task: builds a `BandNetTask` on the device that it is given.
    """

    def __init__(self, make_task: Callable[[str], Any], count: int, device: str) -> None:
        self.task = make_task(device)
        self._make_drawer, self._count = functools.partial(_make_drawer, make_task), count
        self._pool: ScenePool | None = None
        self._steps: list[_Step] = []
        self._copies = torch.cuda.Stream(device) if self.task.parameters[0].is_cuda else None
        if self._copies:
            torch.cuda.set_device(self._copies.device)

    def compute_gradient(self, step: int) -> tuple[float, Tensor]:
        """Return a batch's loss and gradient. Which scenes it has depends on the workers' pace."""
        recipe, kind = self.task.recipe, step % len(_PIECES)
        if not (pool := self._pool):
            kinds = [_describe_scenes(recipe, pieces) for pieces in _PIECES]
            seed, device = [recipe.seed, step, 0], self.task.device
            pool = self._pool = ScenePool(self._make_drawer, kinds, self._count, seed, device)
            self._steps = [_Step(self.task, pool, k) for k in range(len(kinds))]
        loss, gradient = self._steps[kind].start(np.random.default_rng([recipe.seed, step]))
        # New scenes are copied in while the GPU works.
        with torch.cuda.stream(self._copies) if self._copies else contextlib.nullcontext():
            for _ in range(sum(_PIECES)):
                pool.receive()
        return loss.item(), gradient

    def core_seconds(self) -> float:
        return time.process_time() + (self._pool.core_seconds() if self._pool else 0)

    def close(self) -> None:
        if self._pool:
            self._pool.close()


class _Step:
    """Computes the loss and the gradient for one kind of scene."""

    def __init__(self, task: Any, pool: ScenePool, kind: int) -> None:
        from kpfcp_core.networks.bandnet.gpu.network import GpuBandNet

        self._task, self._pool, self._kind = task, pool, kind
        self._size = task.recipe.batch * _PIECES[kind]
        self._network = GpuBandNet(task.network, self._size)
        self._batch: list[Tensor] = []
        self._replay: Callable[[], tuple[Tensor, Tensor]] | None = None

    def start(self, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Draw a batch, and queue its work on the GPU. The pool is then free to change."""
        device, carried = (
            self._task.device,
            0 if self._task.recipe.design.offline else CARRIED_SHARE,
        )
        indices = self._pool.choose(self._kind, self._size, rng).to(device)
        batch = self._pool.gather(self._kind, indices)
        # This copy from the host also waits until the scenes have been gathered.
        batch.append(torch.from_numpy(rng.random(self._size) < carried).to(device))
        if self._replay:
            torch._foreach_copy_(self._batch, batch)
            return self._replay()
        self._batch = batch
        if not indices.is_cuda:
            return self._compute()
        result, self._replay = capture(self._compute)
        return result

    def _compute(self) -> tuple[Tensor, Tensor]:
        mixture, tail, level, target, keep, continues = self._batch
        estimate = self._network.estimate(mixture, tail, level, keep, continues)
        band_weight, kept = self._task.recipe.band_weight, 1 - keep[:, 0]
        loss = scene_loss(estimate, torch.view_as_complex(target), band_weight, kept)
        parts = torch.autograd.grad(loss, self._task.parameters)
        return loss.detach(), torch.cat([part.flatten() for part in parts])


def _make_drawer(make_task: Callable[[str], Any]) -> DrawScene:
    return make_task("cpu").draw_arrays


def _describe_scenes(recipe: Recipe, pieces: int) -> SceneKind:
    frames = count_frames(recipe.segment_s / pieces, recipe.stride)
    context = mixer.FRAMES_BEFORE + mixer.FRAMES_AFTER
    spectrum = (frames, BINS, 2)
    shapes = [(frames + context, BINS, 2), spectrum, (frames,), spectrum, (len(KEEP_KNOTS_S),)]
    return SceneKind(frames, shapes, pieces, recipe.pool * pieces)
