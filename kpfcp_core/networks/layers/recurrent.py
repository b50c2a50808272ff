"""Grouped GRUs in torch, with a fused path for training on a CPU."""

from __future__ import annotations

from typing import TypeAlias

import torch
from torch import Tensor, nn

from kpfcp_core.networks.layers import fused

State: TypeAlias = dict[nn.Module, Tensor]
"""What a network's layers carry from one block of frames to the next. It starts empty."""


class GroupedGRU(nn.Module):
    """Splits the features into groups, each with its own GRU, and joins the outputs."""

    def __init__(
        self, inputs: int, hidden: int, groups: int = 1, *, both_ways: bool = False
    ) -> None:
        super().__init__()
        self.both_ways = both_ways
        self.groups = nn.ModuleList(
            nn.GRU(inputs // groups, hidden // groups, batch_first=True, bidirectional=both_ways)
            for _ in range(groups)
        )

    def forward(self, x: Tensor, state: State | None) -> Tensor:
        """(outer, steps, inner, features): one sequence for each outer and inner index."""
        if state is None and fused.applies(self, x):
            return self._fused(x)
        outer, steps, inner, _ = x.shape
        sequences = x.transpose(1, 2).reshape(outer * inner, steps, -1)
        outputs = []
        for gru, part in zip(self.groups, sequences.chunk(len(self.groups), -1), strict=True):
            output, last = gru(part, None if state is None else state.get(gru))
            outputs.append(output)
            if state is not None:
                state[gru] = last
        return torch.cat(outputs, -1).reshape(outer, inner, steps, -1).transpose(1, 2)

    def _fused(self, x: Tensor) -> Tensor:
        outputs = [self._one_way(x, way) for way in ["", "_reverse"][: 1 + self.both_ways]]
        return torch.cat([y.unflatten(-1, (len(self.groups), -1)) for y in outputs], -1).flatten(-2)

    def _one_way(self, x: Tensor, suffix: str) -> Tensor:
        """Run the groups as one GRU with block-diagonal weights."""

        def gates(name: str) -> Tensor:
            parts = [getattr(gru, f"{name}_l0{suffix}") for gru in self.groups]
            return torch.stack([part.unflatten(0, (3, -1)) for part in parts], 1)

        def diagonal(name: str) -> Tensor:
            spread = gates(name)[:, :, :, None] * torch.eye(len(self.groups))[:, None, :, None]
            return spread.flatten(0, 2).flatten(1)

        outer_bias, inner_bias = gates("bias_ih").flatten(1), gates("bias_hh").flatten(1)
        bias = torch.cat([outer_bias[:2] + inner_bias[:2], outer_bias[2:]]).flatten()
        projected = fused.conv(x, diagonal("weight_ih").T[None], bias)
        return fused.recurrence(projected, diagonal("weight_hh"), inner_bias[2], bool(suffix))
