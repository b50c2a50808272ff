"""Defines grouped GRUs in torch, with a path on the C kernels for training on a CPU."""

from typing import TypeAlias

import torch
from torch import Tensor, nn

from kpfcp_core.networks.layers import fused

State: TypeAlias = dict[nn.Module, Tensor]
"""A network's layers carry this from one block of frames to the next. It starts empty."""


class GroupedGRU(nn.Module):
    """Splits the features into groups, each with its own GRU, and joins the outputs."""

    def __init__(
        self, inputs: int, hidden: int, groups: int = 1, *, bidirectional: bool = False
    ) -> None:
        super().__init__()
        self.bidirectional, sizes = bidirectional, (inputs // groups, hidden // groups)
        self.groups = nn.ModuleList(
            nn.GRU(*sizes, batch_first=True, bidirectional=bidirectional) for _ in range(groups)
        )

    def forward(self, x: Tensor, state: State | None) -> Tensor:
        """Run one sequence for each outer and inner index of x (outer, steps, inner, features)."""
        if state is None and fused.can_use_kernels(self, x):
            return self._run_fused(x)
        outer, steps, inner, _ = x.shape
        sequences = x.transpose(1, 2).reshape(outer * inner, steps, -1)
        outputs = []
        for gru, part in zip(self.groups, sequences.chunk(len(self.groups), -1), strict=True):
            output, last = gru(part, None if state is None else state.get(gru))
            outputs.append(output)
            if state is not None:
                state[gru] = last
        return torch.cat(outputs, -1).reshape(outer, inner, steps, -1).transpose(1, 2)

    def _run_fused(self, x: Tensor) -> Tensor:
        suffixes = ["", "_reverse"] if self.bidirectional else [""]
        outputs = [self._run_direction(x, suffix) for suffix in suffixes]
        return torch.cat([y.unflatten(-1, (len(self.groups), -1)) for y in outputs], -1).flatten(-2)

    def _run_direction(self, x: Tensor, suffix: str) -> Tensor:
        """Run the groups as one GRU with block-diagonal weights."""

        def stack_gates(name: str) -> Tensor:
            parts = [getattr(gru, f"{name}_l0{suffix}") for gru in self.groups]
            return torch.stack([part.unflatten(0, (3, -1)) for part in parts], 1)

        def make_diagonal(name: str) -> Tensor:
            spread = (
                stack_gates(name)[:, :, :, None] * torch.eye(len(self.groups))[:, None, :, None]
            )
            return spread.flatten(0, 2).flatten(1)

        bias_ih, bias_hh = stack_gates("bias_ih").flatten(1), stack_gates("bias_hh").flatten(1)
        bias = torch.cat([bias_ih[:2] + bias_hh[:2], bias_ih[2:]]).flatten()
        projected = fused.conv(x, make_diagonal("weight_ih").T[None], bias)
        return fused.run_gru(projected, make_diagonal("weight_hh"), bias_hh[2], bool(suffix))
