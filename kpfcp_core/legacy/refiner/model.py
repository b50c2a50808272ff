"""Defines the refiner in torch. `native/legacy/refiner.h` is tested against this."""

import torch
from torch import Tensor, nn

from kpfcp_core.legacy.refiner.inputs import FEATURES
from kpfcp_core.networks.layers import fused
from kpfcp_core.networks.layers.recurrent import GroupedGRU, State

_WIDTH = 24


class Refiner(nn.Module):
    """Runs one small GRU on each bin, with context from a GRU that sees the whole band."""

    def __init__(self) -> None:
        super().__init__()
        self.context_gru = GroupedGRU(32 * 3, 48)
        self.context = nn.Linear(48, 33 * _WIDTH)
        self.encode = fused.BinConv(FEATURES, _WIDTH)
        self.gru = GroupedGRU(_WIDTH, _WIDTH)
        self.decode = fused.BinConv(_WIDTH, _WIDTH)
        self.output = fused.Linear(_WIDTH, 8)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, features: Tensor, state: State | None = None) -> Tensor:
        """Map (batch, frames, 257, 12) to (batch, frames, 257, 8), the controls of `combine`."""
        pooled = features[:, :, :256, :3].unflatten(2, (32, 8)).mean(3).flatten(2)
        context = self.context(self.context_gru(pooled[:, :, None], state))
        spread = context.view(*features.shape[:2], 33, 1, _WIDTH).expand(-1, -1, -1, 8, -1)
        x = torch.relu_(self.encode(features) + spread.flatten(2, 3)[:, :, :257])
        return self.output(torch.relu_(self.decode(x + self.gru(x, state))))
