"""A training run's state, as a safetensors file."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import nn

from kpfcp_core.arrays import Tensors
from kpfcp_core.errors import InputError
from kpfcp_core.weights import pack, under, unpack


@dataclass
class Progress:
    step: int = 0
    seconds: float = 0.0
    core_seconds: float = 0.0
    fraction: float = 0.0
    train_loss: float = math.nan
    valid_loss: float = math.nan
    best_valid_loss: float = math.inf


def tensors_of(network: nn.Module) -> Tensors:
    return {name: value.cpu().numpy().copy() for name, value in network.state_dict().items()}


def save(
    network: nn.Module, optimiser: torch.optim.Optimizer, progress: Progress, run: dict[str, Any]
) -> bytes:
    tensors = {f"network.{name}": value for name, value in tensors_of(network).items()}
    for index, state in optimiser.state_dict()["state"].items():
        tensors |= {f"optimiser.{index}.{k}": value.cpu().numpy() for k, value in state.items()}
    version = 2 if run["network"].startswith("bandnet") else 1
    return pack("checkpoint", tensors, {"progress": asdict(progress), "run": run}, version)


def run_of(data: bytes) -> dict[str, Any]:
    unnamed = {"kept_noise": 0.0, "weight_decay": 0.01, "hard_scenes": False}  # for older files
    return unnamed | unpack("checkpoint", data)[1]["run"]


def check_same_run(earlier: dict[str, Any], run: dict[str, Any]) -> None:
    changed = [f"{k} was {v}, now {run.get(k)}" for k, v in earlier.items() if run.get(k) != v]
    if changed:
        raise InputError(f"it is of another run ({'; '.join(changed)}): use another folder")


def restore(data: bytes, network: nn.Module, optimiser: torch.optim.Optimizer) -> Progress:
    tensors, facts = unpack("checkpoint", data)
    network.load_state_dict({k: torch.tensor(v) for k, v in under("network.", tensors).items()})
    state: dict[int, dict[str, torch.Tensor]] = {}
    for name, value in under("optimiser.", tensors).items():
        index, key = name.split(".")
        state.setdefault(int(index), {})[key] = torch.tensor(value)
    optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
    return Progress(**facts["progress"])
