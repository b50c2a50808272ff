"""SOAP (Vyas et al., 2024): Adam, run in the eigenbasis of each matrix's gradient covariances.

The networks' matrices are so small that the rotations cost almost nothing.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_VARIANCE_MEMORY = 0.99
_REFRESH_STEPS = 10


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                gradient = parameter.grad.flatten(1) if parameter.ndim > 1 else parameter.grad
                if parameter.ndim > 1:
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                direction = _compute_direction(self.state[parameter], gradient)
                parameter.sub_(direction.view_as(parameter), alpha=group["lr"])


def _compute_direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    if not state:
        state.update(step=torch.zeros(()), mean=gradient * 0, variance=gradient * 0)
    step = int(state["step"].add_(1))
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    if gradient.ndim == 2:
        for axis, rows in enumerate([gradient, gradient.T]):
            _update_basis(state, axis, rows @ rows.T, step)
        left, right = state["basis0"], state["basis1"]
        gradient, mean = left.T @ gradient @ right, left.T @ mean @ right
    variance = state["variance"].lerp_(gradient.square(), 1 - _VARIANCE_MEMORY)
    unbias = (1 - _VARIANCE_MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)
    direction = mean * unbias / (variance.sqrt() + 1e-8)
    return left @ direction @ right.T if gradient.ndim == 2 else direction


def _update_basis(state: dict[str, Tensor], axis: int, outer: Tensor, step: int) -> None:
    name = f"basis{axis}"
    covariance = state.setdefault(f"covariance{axis}", outer).lerp_(outer, 1 - _VARIANCE_MEMORY)
    if step == 1:
        state[name] = torch.linalg.eigh(covariance.double())[1].flip(1).float().contiguous()
    elif step % _REFRESH_STEPS == 0:  # one power iteration, strongest directions first
        product = covariance @ state[name]
        order = (state[name] * product).sum(0).argsort(descending=True)
        state["variance"] = state["variance"].index_select(axis, order)
        # Laid out as a checkpoint restores it, so that a resumed run rounds the same way.
        state[name] = torch.linalg.qr(product[:, order])[0].contiguous()
