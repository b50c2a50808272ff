"""SOAP (Vyas et al., 2024): Adam, run in the eigenbasis of each matrix's gradient covariances.

The networks' matrices are so small that the rotations cost almost nothing.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from kpfcp_core.training.cuda_graph import capture

_MOMENTUM = 0.95
_VARIANCE_MEMORY = 0.99
_REFRESH_STEPS = 10
_GPU_REFRESH_STEPS, _GPU_STREAMS = 200, 8


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        step = self._count_step()
        self._update_all(step, step == 1 or step % _REFRESH_STEPS == 0)

    def _count_step(self) -> int:
        for parameter in self.param_groups[0]["params"]:
            if not (state := self.state[parameter]):
                zeros = torch.zeros_like(_as_matrix(parameter.grad))
                state.update(step=torch.zeros(()), mean=zeros, variance=zeros.clone())
            state["step"] += 1
        return int(state["step"])

    def _update_all(self, step: int, refresh: bool) -> None:
        group = self.param_groups[0]
        for parameter in group["params"]:
            self._update(parameter, parameter.grad, group["lr"], _unbias(step), refresh)

    def _update(
        self,
        parameter: Tensor,
        gradient: Tensor,
        rate: float | Tensor,
        unbias: float | Tensor,
        refresh: bool,
    ) -> None:
        if parameter.ndim > 1:
            parameter.mul_(1 - rate * self.param_groups[0]["weight_decay"])
        direction = _compute_direction(self.state[parameter], _as_matrix(gradient), unbias, refresh)
        parameter.sub_(direction.view_as(parameter) * rate)


class GpuSoap(Soap):
    """Replays its steps as a CUDA graph. A refresh of the bases cannot be, so they are rarer."""

    _replay: Callable[[], None] | None = None

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        step, group = self._count_step(), self.param_groups[0]
        if step.bit_count() == 1 or step % _GPU_REFRESH_STEPS == 0:
            self._update_all(step, refresh=True)
            return
        gradients = [parameter.grad.flatten() for parameter in group["params"]]
        if not self._replay:
            self._gradient, self._scalars = torch.cat(gradients), gradients[0].new_zeros(2)
            self._streams = [torch.cuda.Stream() for _ in range(_GPU_STREAMS)]
        torch.cat(gradients, out=self._gradient)
        self._scalars.copy_(torch.tensor([group["lr"], _unbias(step)]))
        if self._replay:
            self._replay()
        else:
            self._replay = capture(self._update_side_by_side)[1]

    def _update_side_by_side(self) -> None:
        """Update the parameters on several streams, since each is too small to fill the GPU."""
        parameters, main = self.param_groups[0]["params"], torch.cuda.current_stream()
        gradients = self._gradient.split([parameter.numel() for parameter in parameters])
        for first, stream in enumerate(self._streams):
            stream.wait_stream(main)
            with torch.cuda.stream(stream):
                for index in range(first, len(parameters), len(self._streams)):
                    parameter, (rate, unbias) = parameters[index], self._scalars
                    self._update(
                        parameter, gradients[index].view_as(parameter), rate, unbias, False
                    )
        for stream in self._streams:
            main.wait_stream(stream)


def _as_matrix(gradient: Tensor) -> Tensor:
    return gradient.flatten(1) if gradient.ndim > 1 else gradient


def _unbias(step: int) -> float:
    """Return Adam's correction for moments that began at zero."""
    return (1 - _VARIANCE_MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step)


def _compute_direction(
    state: dict[str, Tensor], gradient: Tensor, unbias: float | Tensor, refresh: bool
) -> Tensor:
    mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    if gradient.ndim == 2:
        for axis, rows in enumerate([gradient, gradient.T]):
            outer = rows @ rows.T
            state.setdefault(f"covariance{axis}", outer).lerp_(outer, 1 - _VARIANCE_MEMORY)
            if refresh:
                _refresh_basis(state, axis)
        left, right = state["basis0"], state["basis1"]
        gradient, mean = left.T @ gradient @ right, left.T @ mean @ right
    variance = state["variance"].lerp_(gradient.square(), 1 - _VARIANCE_MEMORY)
    direction = mean * unbias / (variance.sqrt() + 1e-8)
    return left @ direction @ right.T if gradient.ndim == 2 else direction


def _refresh_basis(state: dict[str, Tensor], axis: int) -> None:
    """Take one power iteration, strongest directions first. The tensors stay where they are."""
    name, covariance = f"basis{axis}", state[f"covariance{axis}"]
    if name not in state:
        state[name] = torch.linalg.eigh(covariance.double())[1].flip(1).float().contiguous()
        return
    product = covariance @ state[name]
    order = (state[name] * product).sum(0).argsort(descending=True)
    state["variance"].copy_(state["variance"].index_select(axis, order))
    state[name].copy_(torch.linalg.qr(product[:, order])[0])
