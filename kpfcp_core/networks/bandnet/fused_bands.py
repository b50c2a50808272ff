"""BandNet's work on the bands as torch operations on the C kernels, for training on a CPU."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from kpfcp_core.arrays import Real
from kpfcp_core.native import instruction_set, kernels
from kpfcp_core.networks.bandnet.design import BANDS, BIN_WIDTH, SEEN_BINS
from kpfcp_core.networks.bandnet.layout import BandParts, Numbers, Parts, panels
from kpfcp_core.networks.bandnet.native import Layer

_KEPT_WIDTHS = 6  # as in native/kernels.h


def bands(
    weights: BandParts, steps: Tensor, keep: Tensor, states: list[Any], low_precision: bool
) -> tuple[Tensor, list[Any]]:
    """What `BandNet._bands` gives, and the next states of its LSTMs, which have no gradient."""
    design, batch, after = weights.design, len(steps), []
    brief = low_precision and kernels.multiplies(instruction_set(), Numbers.BRIEF)
    sizes = (design.width, design.stride, Numbers.BRIEF if brief else Numbers.FLOATS)

    def run(layer: Layer, x: Tensor, ways: list[Parts], state: Tensor | None = None) -> Tensor:
        return _Layer.apply(layer, sizes, state, x, *(part for way in ways for part in way))

    x = run(Layer.SPLIT, steps, [weights.split()])
    for block, before in enumerate(states):
        state = torch.zeros(design.ways, batch * BANDS, 3, design.width)
        if before:
            state[:, :, 1:] = torch.stack(before, 2)
        x = x + (keep @ weights.keep(block))[:, None, None]
        x = run(Layer.RECALL, x, weights.recall(block), state.unflatten(1, (batch, BANDS)))
        x = run(Layer.GATE, x, [weights.gate(block)])
        after.append(state.unbind(2)[1:])
    return run(Layer.MERGE, x, [weights.merge()]), after


def _packed(parts: Parts, numbers: Numbers) -> Real:
    def pack(matrix: Tensor) -> Tensor:
        brief = numbers == Numbers.BRIEF
        return panels(matrix.contiguous().bfloat16().view(torch.float32) if brief else matrix)

    return torch.cat([pack(part) if part.ndim == 2 else part for part in parts]).numpy()


class _Layer(torch.autograd.Function):
    """One of the kernels, for each example and direction in time. It advances `state` in place."""

    @staticmethod
    def forward(
        ctx: Any, layer: Layer, sizes: tuple[int, int, Numbers], state: Any, x: Tensor, *parts: Any
    ) -> Tensor:
        (batch, steps), (width, _, numbers) = x.shape[:2], sizes
        ways = len(state) if layer == Layer.RECALL else 1
        x, each = x.detach(), len(parts) // ways
        if layer in (Layer.RECALL, Layer.GATE):
            y = x.clone()
        else:
            shape = (BANDS, width) if layer == Layer.SPLIT else (SEEN_BINS, BIN_WIDTH)
            y = x.new_empty(batch, steps, *shape)
        ctx.layer, ctx.numbers, ctx.x, ctx.passes = layer, numbers, x.numpy(), []
        for way in range(ways):
            own = [part.detach() for part in parts[way * each : (way + 1) * each]]
            call = (instruction_set(), layer, sizes, way, steps, _packed(own, numbers))
            states, kept = [None] * batch, [None] * batch
            if layer == Layer.RECALL:
                states = state[way].numpy()
                kept = list(x.new_empty(batch, 1 + steps, BANDS, _KEPT_WIDTHS * width).numpy())
            for example in zip(states, ctx.x, y.numpy(), kept, strict=True):
                kernels.band_layer(*call, *example)
            ctx.passes.append((own, call, kept))
        return y

    @staticmethod
    def backward(ctx: Any, of_y: Tensor) -> tuple[Tensor | None, ...]:
        of_y, of_x = of_y.contiguous(), None
        of_parts: list[Tensor] = []
        if ctx.layer != Layer.SPLIT:
            of_x = torch.zeros(ctx.x.shape) if ctx.layer == Layer.MERGE else of_y.clone()
        for own, call, kept in ctx.passes:
            counts = [part.numel() for part in own]
            of_weights, transposed = torch.zeros(sum(counts)), None
            if of_x is not None:
                transposed = _packed([part.t() for part in own], ctx.numbers)
            for k, example in enumerate(zip(ctx.x, of_y.numpy(), kept, strict=True)):
                its = None if of_x is None else of_x[k].numpy()
                kernels.band_layer(*call, None, *example, of_weights.numpy(), transposed, its)
            of_parts += map(Tensor.view_as, of_weights.split(counts), own)
        ctx.x = ctx.passes = None
        return None, None, None, of_x, *of_parts
