"""BandNet in torch: the definition that `native/bandnet.h` is tested against.

Most of its work is done on 32 bands, once in `stride` frames. What the bands find is the context
of a small recurrent network for each bin, which runs on every frame.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, silu

from kpfcp_core.networks.bandnet import fused, fused_bands
from kpfcp_core.networks.bandnet.design import (
    BANDS,
    BIN_WIDTH,
    KEEP_KNOTS_S,
    SECTIONS,
    SEEN_BINS,
    Design,
)
from kpfcp_core.networks.bandnet.layout import BandParts
from kpfcp_core.networks.layers.fused import BinConv, applies
from kpfcp_core.networks.layers.recurrent import GroupedGRU

State = dict[Any, Any]
"""What the layers carry from one block of frames to the next. It starts empty."""


def _norm(x: Tensor) -> Tensor:
    return layer_norm(x, x.shape[-1:])


def _zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class Block(nn.Module):
    """An LSTM along time in each band, then gates that mix the bands. It starts as the identity."""

    def __init__(self, width: int, ways: int) -> None:
        super().__init__()
        self.keep = nn.Parameter(torch.zeros(len(KEEP_KNOTS_S), width))
        self.lstm = nn.LSTM(width, width, bidirectional=ways == 2)
        self.recalled = _zeroed(nn.Linear(ways * width, width))
        self.gate, self.value = nn.Linear(width, width), nn.Linear(width, width)
        self.mix = nn.Parameter(_first_mixes(width // BIN_WIDTH))
        self.mixed = _zeroed(nn.Linear(width, width))

    def forward(self, x: Tensor, keep: Tensor, state: State) -> Tensor:
        """(steps, batch, bands, width) -> the same."""
        x = x + (keep @ self.keep)[:, None]
        memory, state[self] = self.lstm(_norm(x).flatten(1, 2), state.get(self))
        x = x + self.recalled(memory).view_as(x)
        normal = _norm(x)
        groups = self.value(normal).view(-1, BANDS, x.shape[-1] // BIN_WIDTH, BIN_WIDTH)
        groups = groups.permute(2, 1, 0, 3)
        mixed = (self.mix.view(-1, BANDS, BANDS) @ groups.flatten(2)).view(groups.shape)
        mixed = mixed.permute(2, 1, 0, 3).reshape(x.shape)
        return x + self.mixed(silu(self.gate(normal)) * mixed)


def _first_mixes(groups: int) -> Tensor:
    """(groups * bands, bands): a band's lower and upper neighbours, its region, or all bands."""
    distance = torch.arange(BANDS)[None] - torch.arange(BANDS)[:, None]
    views = [(-1, 0.7), (1, 0.7), (0, 3.0), (0, 20.0)]
    rows = [(distance - views[k % 4][0]) / views[k % 4][1] for k in range(groups)]
    return torch.cat([torch.softmax(-0.5 * row.square(), 1) for row in rows])


class BandNet(nn.Module):
    def __init__(self, design: Design) -> None:
        super().__init__()
        self.design, width = design, design.width
        sizes = [bins * BIN_WIDTH for _, bins in SECTIONS]
        self.split = nn.ModuleList(nn.Linear(design.stride * size, width) for size in sizes)
        self.place = nn.Parameter(0.1 * torch.randn(BANDS, width))
        self.blocks = nn.ModuleList(Block(width, design.ways) for _ in range(design.blocks))
        self.merge = nn.ModuleList(nn.Linear(width, size) for size in sizes)
        self.encode = nn.Linear(BIN_WIDTH, BIN_WIDTH)
        self.gru = GroupedGRU(BIN_WIDTH, BIN_WIDTH)
        self.decode = BinConv(BIN_WIDTH, BIN_WIDTH)
        self.output = _zeroed(nn.Linear(BIN_WIDTH, BIN_WIDTH))
        self.low_precision = False
        """Whether the training kernels multiply in bfloat16, on a processor that has it."""

    def forward(self, features: Tensor, keep: Tensor, state: State) -> Tensor:
        """(batch, frames, 256, 16) -> the same shape, the controls of `mixer.combine`.

        Args:
            keep: (batch, 4), from `keep_shares`.
        """
        stride, (batch, frames) = self.design.stride, features.shape[:2]
        context, phase = self._context(features, keep, state)
        if applies(self, features) and not phase:
            gru = self.gru.groups[0]
            memory = state.get(gru, features.new_zeros(1, batch * SEEN_BINS, BIN_WIDTH))
            given = (features, context, memory.view(batch, SEEN_BINS, BIN_WIDTH), stride)
            controls, last = fused.bins(dict(self.named_parameters()), *given)
            state[gru] = last.view_as(memory)
            return controls
        context = context.repeat_interleave(stride, 1)[:, phase : phase + frames]
        x = torch.relu(self.encode(features) + context)
        return self.output(torch.relu(self.decode(x + self.gru(x, state))))

    def _context(self, features: Tensor, keep: Tensor, state: State) -> tuple[Tensor, int]:
        """The steps that serve these frames, and how many frames the first has served already.

        A step sees `stride` frames, and serves the last of them and those up to the next step.
        """
        stride, context = self.design.stride, []
        blank = features.new_zeros(len(features), stride - 1, SEEN_BINS, BIN_WIDTH)
        waiting = state.get("waiting", blank)
        if phase := (waiting.shape[1] + 1) % stride:
            context.append(state["context"])
        waiting = torch.cat([waiting, features], 1)
        if used := waiting.shape[1] // stride * stride:
            context.append(self._bands(waiting[:, :used].unflatten(1, (-1, stride)), keep, state))
        state["waiting"], state["context"] = waiting[:, used:], context[-1][:, -1:]
        return torch.cat(context, 1) if phase else context[0], phase

    def _bands(self, steps: Tensor, keep: Tensor, state: State) -> Tensor:
        """(batch, steps, stride, bins, 16) -> (batch, steps, bins, 16)."""
        if applies(self, steps):
            weights = BandParts(torch, self.design, dict(self.named_parameters()))
            states = [state.get(block) for block in self.blocks]
            context, states = fused_bands.bands(weights, steps, keep, states, self.low_precision)
            state.update(zip(self.blocks, states, strict=True))
            return context
        sections = steps.split([bands * bins for bands, bins in SECTIONS], 3)
        parts = [
            layer(section.unflatten(3, shape).permute(1, 0, 3, 2, 4, 5).flatten(3))
            for layer, section, shape in zip(self.split, sections, SECTIONS, strict=True)
        ]
        x = torch.cat(parts, 2) + self.place
        for block in self.blocks:
            x = block(x, keep, state)
        parts = list(_norm(x).transpose(0, 1).split([bands for bands, _ in SECTIONS], 2))
        parts = [layer(part).flatten(2) for layer, part in zip(self.merge, parts, strict=True)]
        return torch.cat(parts, 2).unflatten(2, (SEEN_BINS, BIN_WIDTH))


def carried(state: State, kept: Tensor) -> State:
    """The state without its gradient, and zeroed for the examples whose `kept` is False."""

    def masked(value: Tensor, axis: int) -> Tensor:
        shape = [1] * value.ndim
        shape[axis] = -1
        return value.detach() * kept.repeat_interleave(value.shape[axis] // len(kept)).view(shape)

    return {
        key: tuple(masked(part, 1) for part in value)
        if isinstance(value, tuple)
        else masked(value, 0 if isinstance(key, str) else 1)
        for key, value in state.items()
    }
