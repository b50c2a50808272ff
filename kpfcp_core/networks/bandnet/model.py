"""Defines BandNet in torch. The kernels in `native/bandnet/` are tested against this.

Most of its work is done on 32 bands, once in `stride` frames. Their output is the context of a
small recurrent network for each bin, which runs on every frame. Attribute names such as `recalled`
are the tensors' names in stored weights, so they cannot change.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, silu

from kpfcp_core.networks.bandnet import fused
from kpfcp_core.networks.bandnet.design import (
    BANDS,
    BIN_WIDTH,
    INPUT_BINS,
    KEEP_KNOTS_S,
    SECTIONS,
    BandNetConfig,
)
from kpfcp_core.networks.bandnet.fused_bands import run_bands
from kpfcp_core.networks.bandnet.layout import BandLayers
from kpfcp_core.networks.layers.fused import BinConv, can_use_kernels
from kpfcp_core.networks.layers.recurrent import GroupedGRU

BandNetState = dict[Any, Any]
"""The layers carry this from one block of frames to the next. It starts empty."""


def _normalise(x: Tensor) -> Tensor:
    return layer_norm(x, x.shape[-1:])


def _init_zero(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class BandBlock(nn.Module):
    """Runs an LSTM along time in each band, then mixes the bands. It starts as the identity."""

    def __init__(self, width: int, directions: int) -> None:
        super().__init__()
        self.keep = nn.Parameter(torch.zeros(len(KEEP_KNOTS_S), width))
        self.lstm = nn.LSTM(width, width, bidirectional=directions == 2)
        self.recalled = _init_zero(nn.Linear(directions * width, width))  # It projects the LSTM.
        self.gate, self.value = nn.Linear(width, width), nn.Linear(width, width)
        self.mix = nn.Parameter(_init_mix(width // BIN_WIDTH))
        self.mixed = _init_zero(nn.Linear(width, width))

    def forward(self, x: Tensor, keep: Tensor, state: BandNetState) -> Tensor:
        """Map (steps, batch, bands, width) to the same shape."""
        x = x + (keep @ self.keep)[:, None]
        output, state[self] = self.lstm(_normalise(x).flatten(1, 2), state.get(self))
        x = x + self.recalled(output).view_as(x)
        normed = _normalise(x)
        groups = self.value(normed).view(-1, BANDS, x.shape[-1] // BIN_WIDTH, BIN_WIDTH)
        groups = groups.permute(2, 1, 0, 3)
        mixed = (self.mix.view(-1, BANDS, BANDS) @ groups.flatten(2)).view(groups.shape)
        mixed = mixed.permute(2, 1, 0, 3).reshape(x.shape)
        return x + self.mixed(silu(self.gate(normed)) * mixed)


def _init_mix(groups: int) -> Tensor:
    """Return (groups * bands, bands) weights that average a neighbour, a region or all bands."""
    distance = torch.arange(BANDS)[None] - torch.arange(BANDS)[:, None]
    gaussians = [(-1, 0.7), (1, 0.7), (0, 3.0), (0, 20.0)]
    rows = [(distance - gaussians[k % 4][0]) / gaussians[k % 4][1] for k in range(groups)]
    return torch.cat([torch.softmax(-0.5 * row.square(), 1) for row in rows])


class BandNet(nn.Module):
    def __init__(self, design: BandNetConfig) -> None:
        super().__init__()
        self.design, width = design, design.width
        sizes = [bins * BIN_WIDTH for _, bins in SECTIONS]
        self.split = nn.ModuleList(nn.Linear(design.stride * size, width) for size in sizes)
        self.place = nn.Parameter(
            0.1 * torch.randn(BANDS, width)
        )  # This is a positional embedding.
        self.blocks = nn.ModuleList(
            BandBlock(width, design.directions) for _ in range(design.blocks)
        )
        self.merge = nn.ModuleList(nn.Linear(width, size) for size in sizes)
        self.encode = nn.Linear(BIN_WIDTH, BIN_WIDTH)
        self.gru = GroupedGRU(BIN_WIDTH, BIN_WIDTH)
        self.decode = BinConv(BIN_WIDTH, BIN_WIDTH)
        self.output = _init_zero(nn.Linear(BIN_WIDTH, BIN_WIDTH))
        self.low_precision = False  # True trains in bf16, on a processor that has it.

    def forward(self, features: Tensor, keep: Tensor, state: BandNetState) -> Tensor:
        """Map features (batch, frames, 256, 16) to the controls of `mixer.combine`, of that shape.

        Args:
            keep: (batch, 4), from `keep_shares`.
        """
        stride, (batch, frames) = self.design.stride, features.shape[:2]
        context, phase = self._compute_context(features, keep, state)
        if can_use_kernels(self, features) and not phase:
            gru = self.gru.groups[0]
            hidden = state.get(gru, features.new_zeros(1, batch * INPUT_BINS, BIN_WIDTH))
            arguments = (features, context, hidden.view(batch, INPUT_BINS, BIN_WIDTH), stride)
            controls, last = fused.run_bins(dict(self.named_parameters()), *arguments)
            state[gru] = last.view_as(hidden)
            return controls
        context = context.repeat_interleave(stride, 1)[:, phase : phase + frames]
        x = torch.relu(self.encode(features) + context)
        return self.output(torch.relu(self.decode(x + self.gru(x, state))))

    def _compute_context(
        self, features: Tensor, keep: Tensor, state: BandNetState
    ) -> tuple[Tensor, int]:
        """Return the steps that serve these frames, and how many frames the first has served.

        A step sees `stride` frames, and serves the last of them and those up to the next step.
        """
        stride, context = self.design.stride, []
        zeros = features.new_zeros(len(features), stride - 1, INPUT_BINS, BIN_WIDTH)
        pending = state.get("pending", zeros)
        if phase := (pending.shape[1] + 1) % stride:
            context.append(state["context"])
        pending = torch.cat([pending, features], 1)
        if used := pending.shape[1] // stride * stride:
            context.append(
                self._run_bands(pending[:, :used].unflatten(1, (-1, stride)), keep, state)
            )
        state["pending"], state["context"] = pending[:, used:], context[-1][:, -1:]
        return torch.cat(context, 1) if phase else context[0], phase

    def _run_bands(self, steps: Tensor, keep: Tensor, state: BandNetState) -> Tensor:
        """Map (batch, steps, stride, bins, 16) to the context, (batch, steps, bins, 16)."""
        if can_use_kernels(self, steps):
            weights = BandLayers(torch, self.design, dict(self.named_parameters()))
            states = [state.get(block) for block in self.blocks]
            context, states = run_bands(weights, steps, keep, states, self.low_precision)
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
        parts = list(_normalise(x).transpose(0, 1).split([bands for bands, _ in SECTIONS], 2))
        parts = [layer(part).flatten(2) for layer, part in zip(self.merge, parts, strict=True)]
        return torch.cat(parts, 2).unflatten(2, (INPUT_BINS, BIN_WIDTH))


def detach_state(state: BandNetState, continues: Tensor) -> BandNetState:
    """Detach the state from its gradient, and zero it for the examples that do not continue."""

    def mask(value: Tensor, axis: int) -> Tensor:
        shape = [1] * value.ndim
        shape[axis] = -1
        repeats = value.shape[axis] // len(continues)
        return value.detach() * continues.repeat_interleave(repeats).view(shape)

    return {
        key: tuple(mask(part, 1) for part in value)
        if isinstance(value, tuple)
        else mask(value, 0 if isinstance(key, str) else 1)
        for key, value in state.items()
    }
