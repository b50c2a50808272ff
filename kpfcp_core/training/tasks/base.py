"""What the training loop needs to know of a network: its loss, its validation and its file."""

import ctypes
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from kpfcp_core.acoustics.rooms import Response
from kpfcp_core.array_types import RealArray
from kpfcp_core.errors import InputError
from kpfcp_core.training.data.corpus import Corpus
from kpfcp_core.training.recipe import Recipe
from kpfcp_core.weights import Weights

NamedWeights = tuple[str, Weights]
"""Weights, after the name of their file."""


class Task(ABC):
    """A network with its examples and its loss. Each training process builds one of its own.

    Args:
        bank: simulated rooms.
        base: the weights to start from, or None for a random start.
    """

    network: nn.Module
    exports_best = True
    """Whether the weights' file holds the step with the lowest validation loss, or the latest."""

    def __init__(
        self,
        recipe: Recipe,
        corpus: Corpus,
        bank: list[Response],
        base: Weights | None,
        device: str,
    ) -> None:
        tune_process()
        torch.manual_seed(recipe.seed)
        self.recipe, self.corpus, self.bank, self.base = recipe, corpus, bank, base
        self.device = device
        self.network = self.set_up().to(device)
        self.parameters = list(self.network.parameters())

    @abstractmethod
    def set_up(self) -> nn.Module:
        """Prepare the data, and return the network with its starting weights."""

    @abstractmethod
    def compute_loss(self, step: int, worker: int) -> Tensor:
        """Compute the loss of a batch that depends only on the seed, the step and the worker."""

    @abstractmethod
    def validate(self) -> dict[str, float]:
        """Compute the `loss`, and any other errors, on data that training never draws."""

    @abstractmethod
    def export(self, run: dict[str, Any]) -> bytes:
        """Build the file of weights. `run` describes the training, and goes into its metadata."""

    @classmethod
    def choose_base(
        cls, weights: NamedWeights | None, donor: NamedWeights | None
    ) -> Weights | None:
        """Choose the weights to start from, given `--weights` and `--refiner-from`."""
        if donor:
            raise InputError("--refiner-from needs --network refiner")
        return weights[1] if weights else None

    @classmethod
    def recover_base(cls, base: Weights, digest: str) -> Weights:
        """Undo what an upgrade changed in `choose_base`'s result, for a run begun with `digest`."""
        return base

    @classmethod
    def check_base(cls, recipe: Recipe, base: Weights | None) -> None:
        """Raise InputError if the recipe cannot start from these weights."""
        return None

    def compute_gradient(self, step: int, worker: int) -> tuple[float, Tensor]:
        """Return the loss of a batch, and its gradient as one vector."""
        self.network.train()
        loss = self.compute_loss(step, worker)
        parts = torch.autograd.grad(loss, self.parameters)
        return loss.item(), torch.cat([part.flatten() for part in parts])

    def stack(self, arrays: Sequence[RealArray]) -> Tensor:
        """Stack one array from each example into a batch on the device."""
        return torch.from_numpy(np.stack(arrays)).to(self.device)


def tune_process() -> None:
    """Use one thread (the tensors are too small to share), no denormals, and no page faults."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(-4, 0)  # M_MMAP_MAX and M_TRIM_THRESHOLD: keep freed blocks for the next step
        libc.mallopt(-1, 1 << 30)
