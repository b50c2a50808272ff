"""Runs BandNet's layers over the bands on the C kernels, with gradients, to train on a CPU."""

import itertools
from typing import Any

import torch
from torch import Tensor

from kpfcp_core.array_types import RealArray
from kpfcp_core.native import choose_instruction_set, kernels
from kpfcp_core.networks.bandnet.design import BANDS, BIN_WIDTH, INPUT_BINS
from kpfcp_core.networks.bandnet.layout import BandLayers, LayerWeights, Precision, pack_panels


def run_bands(
    weights: BandLayers, steps: Tensor, keep: Tensor, states: list[Any], low_precision: bool
) -> tuple[Tensor, list[Any]]:
    """Return what `BandNet._run_bands` does, and the LSTMs' next states, which have no gradient."""
    design, batch, next_states = weights.design, len(steps), []
    bf16 = low_precision and kernels.multiplies(choose_instruction_set(), Precision.BF16)
    sizes = (design.width, design.stride, Precision.BF16 if bf16 else Precision.FLOAT32)

    def run(layer: int, x: Tensor, *directions: LayerWeights, state: Any = None) -> Tensor:
        return _BandLayer.apply(layer, sizes, state, x, *itertools.chain(*directions))

    x = run(kernels.SPLIT, steps, weights.list_split())
    for block, previous in enumerate(states):
        state = torch.zeros(design.directions, batch * BANDS, 3, design.width)
        if previous:
            state[:, :, 1:] = torch.stack(previous, 2)
        x = x + (keep @ weights.get_keep(block))[:, None, None]
        x = run(kernels.LSTM, x, *weights.list_lstm(block), state=state.unflatten(1, (-1, BANDS)))
        x = run(kernels.GATE, x, weights.list_gate(block))
        next_states.append(state.unbind(2)[1:])
    return run(kernels.MERGE, x, weights.list_merge()), next_states


def _pack(parts: LayerWeights, precision: Precision) -> RealArray:
    def pack_matrix(matrix: Tensor) -> Tensor:
        bf16 = precision == Precision.BF16
        return pack_panels(matrix.contiguous().bfloat16().view(torch.float32) if bf16 else matrix)

    return torch.cat([pack_matrix(part) if part.ndim == 2 else part for part in parts]).numpy()


class _BandLayer(torch.autograd.Function):
    """Runs one layer's kernel for each example and direction. It advances `state` in place."""

    @staticmethod
    def forward(
        ctx: Any, layer: int, sizes: tuple[int, int, Precision], state: Any, x: Tensor, *parts: Any
    ) -> Tensor:
        (batch, steps), (width, _, precision) = x.shape[:2], sizes
        directions = len(state) if layer == kernels.LSTM else 1
        x, count, saved_width = x.detach(), len(parts) // directions, kernels.LSTM_SAVED * width
        if layer in (kernels.LSTM, kernels.GATE):
            y = x.clone()
        else:
            shape = (BANDS, width) if layer == kernels.SPLIT else (INPUT_BINS, BIN_WIDTH)
            y = x.new_empty(batch, steps, *shape)
        ctx.layer, ctx.precision, ctx.x, ctx.passes = layer, precision, x.numpy(), []
        for direction in range(directions):
            weights = [part.detach() for part in parts[direction * count : (direction + 1) * count]]
            packed = _pack(weights, precision)
            arguments = (choose_instruction_set(), layer, sizes, direction, steps, packed)
            states, saved = [None] * batch, [None] * batch
            if layer == kernels.LSTM:
                states = state[direction].numpy()
                saved = list(x.new_empty(batch, 1 + steps, BANDS, saved_width).numpy())
            for example in zip(states, ctx.x, y.numpy(), saved, strict=True):
                kernels.run_band_layer(*arguments, *example)
            ctx.passes.append((weights, arguments, saved))
        return y

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> tuple[Tensor | None, ...]:
        grad_y, grad_x = grad_y.contiguous(), None
        grad_parts: list[Tensor] = []
        if ctx.layer != kernels.SPLIT:
            grad_x = torch.zeros(ctx.x.shape) if ctx.layer == kernels.MERGE else grad_y.clone()
        for weights, arguments, saved in ctx.passes:
            lengths = [part.numel() for part in weights]
            grad_weights, transposed = torch.zeros(sum(lengths)), None
            if grad_x is not None:
                transposed = _pack([part.t() for part in weights], ctx.precision)
            for k, example in enumerate(zip(ctx.x, grad_y.numpy(), saved, strict=True)):
                example_grad_x = None if grad_x is None else grad_x[k].numpy()
                gradients = (grad_weights.numpy(), transposed, example_grad_x)
                kernels.run_band_layer(*arguments, None, *example, *gradients)
            grad_parts += map(Tensor.view_as, grad_weights.split(lengths), weights)
        ctx.x = ctx.passes = None
        return None, None, None, grad_x, *grad_parts
