"""A training run's checkpoint: the network, the optimiser and the progress, as safetensors."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import nn

from kpfcp_core.array_types import Tensors
from kpfcp_core.errors import InputError
from kpfcp_core.training.tasks import BANDNET_TASK, TASKS
from kpfcp_core.weights.container import pack, select_prefixed, unpack

_SETTINGS_OF_OLDER_FILES = {
    "kept_noise": 0.0,
    "weight_decay": 0.01,
    "hard_scenes": False,
    "pool": 0,
}


@dataclass
class Progress:
    """How far a run has come."""

    step: int = 0
    seconds: float = 0.0
    core_seconds: float = 0.0
    fraction: float = 0.0
    train_loss: float = math.nan
    valid_loss: float = math.nan
    best_valid_loss: float = math.inf
    valid_errors: dict[str, float] = field(default_factory=dict)
    """The task's other measures, on a step that validated. They are not stored."""


def copy_tensors(network: nn.Module) -> Tensors:
    """Copy a network's parameters and buffers into NumPy arrays."""
    return {name: value.cpu().numpy().copy() for name, value in network.state_dict().items()}


def save(
    network: nn.Module,
    optimiser: torch.optim.Optimizer,
    progress: Progress,
    settings: dict[str, Any],
) -> bytes:
    """Build a checkpoint. Format version 2 is BandNet's, and version 1 every other network's."""
    tensors = {f"network.{name}": value for name, value in copy_tensors(network).items()}
    for index, state in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser.{index}.{k}": value.cpu().numpy() for k, value in state.items()}
    stored = {name: value for name, value in asdict(progress).items() if name != "valid_errors"}
    version = 2 if TASKS[settings["network"]].path == BANDNET_TASK else 1
    return pack("checkpoint", tensors, {"progress": stored, "run": settings}, version)


def read_settings(data: bytes) -> dict[str, Any]:
    """Read the recipe, the data's summary and the starting weights' digest from a checkpoint."""
    return _SETTINGS_OF_OLDER_FILES | unpack("checkpoint", data)[1]["run"]


def check_same_settings(earlier: dict[str, Any], now: dict[str, Any]) -> None:
    """Raise InputError, naming each change, if a resumed run's settings differ."""
    changed = [f"{k} was {v}, now {now.get(k)}" for k, v in earlier.items() if now.get(k) != v]
    if changed:
        raise InputError(f"it is of another run ({'; '.join(changed)}): use another folder")


def restore(data: bytes, network: nn.Module, optimiser: torch.optim.Optimizer) -> Progress:
    """Load a checkpoint into the network and the optimiser, and return its progress."""
    tensors, metadata = unpack("checkpoint", data)
    parameters = select_prefixed("network.", tensors)
    network.load_state_dict({name: torch.tensor(value) for name, value in parameters.items()})
    state: dict[int, dict[str, torch.Tensor]] = {}
    for name, value in select_prefixed("optimiser.", tensors).items():
        index, key = name.split(".")
        state.setdefault(int(index), {})[key] = torch.tensor(value)
    optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
    return Progress(**metadata["progress"])
