"""An exponential moving average (EMA) of the parameters, which beats any one step's."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor


class MovingAverage:
    """The average lives in the optimiser's state, so checkpoints hold it."""

    def __init__(self, optimiser: torch.optim.Optimizer, steps: int) -> None:
        """Average over about `steps` steps. With 0, the average is the parameters themselves."""
        self._optimiser, self._steps = optimiser, steps
        self._parameters: list[Tensor] = optimiser.param_groups[0]["params"] if steps else []

    @torch.no_grad()
    def update(self, step: int) -> None:
        states = [self._optimiser.state[parameter] for parameter in self._parameters]
        for parameter, state in zip(self._parameters, states, strict=True):
            if "average" not in state:
                state["average"] = parameter.clone()
        if averages := [state["average"] for state in states]:
            torch._foreach_lerp_(averages, self._parameters, 1 / min(self._steps, 1 + step / 10))

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        """Give the network the averages as its parameters, for the duration of the context."""
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def _swap(self) -> None:
        for parameter in self._parameters:
            state = self._optimiser.state[parameter]
            parameter.data, state["average"] = state["average"], parameter.data
