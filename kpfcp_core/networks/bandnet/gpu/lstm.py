"""The bands' LSTM. A program runs 16 sequences in one direction, with the weights in registers.

The gates are (steps, sequences, directions, 4, width), in torch's order. The hidden states and the
cells are (steps + 2, sequences, directions, width): the outer two steps hold the initial states.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from kpfcp_core.networks.bandnet.gpu.tiles import multiply, tanh, tile_offsets


@triton.jit
def _load_weight(
    weights: tl.tensor, gate: tl.constexpr, width: tl.constexpr, padded: tl.constexpr
) -> tl.tensor:
    """Load one gate's (outputs, inputs) for this direction, padded to a power of two."""
    inside = tl.arange(0, padded) < width
    at = (tl.program_id(1) * 4 + gate) * width * width + tile_offsets(padded, padded, width)
    return tl.load(weights + at, inside[:, None] & inside[None, :], 0)


@triton.jit
def _forward(
    projected: tl.tensor,
    weights: tl.tensor,
    gates: tl.tensor,
    hidden: tl.tensor,
    cells: tl.tensor,
    steps: tl.tensor,
    directions: tl.constexpr,
    width: tl.constexpr,
    padded: tl.constexpr,
) -> None:
    direction, columns = tl.program_id(1), tl.arange(0, padded)[None, :]
    rows = (tl.program_id(0) * 16 + tl.arange(0, 16)[:, None]) * directions + direction
    state_at, gate_at, inside = rows * width + columns, rows * 4 * width + columns, columns < width
    step_size = tl.num_programs(0).to(tl.int64) * 16 * directions * width
    w_input = tl.trans(_load_weight(weights, 0, width, padded))
    w_forget = tl.trans(_load_weight(weights, 1, width, padded))
    w_new = tl.trans(_load_weight(weights, 2, width, padded))
    w_output = tl.trans(_load_weight(weights, 3, width, padded))
    initial = direction * (steps + 1) * step_size + state_at
    state = tl.load(hidden + initial, inside, 0)
    cell = tl.load(cells + initial, inside, 0).to(tl.float32)
    for count in tl.range(steps, num_stages=3):
        step = count + direction * (steps - 1 - 2 * count)
        source, saved = projected + step * 4 * step_size, gates + step * 4 * step_size
        admit = tl.sigmoid(multiply(state, w_input) + tl.load(source + gate_at, inside, 0))
        forget = multiply(state, w_forget) + tl.load(source + width + gate_at, inside, 0)
        new = tanh(multiply(state, w_new) + tl.load(source + 2 * width + gate_at, inside, 0))
        output = multiply(state, w_output) + tl.load(source + 3 * width + gate_at, inside, 0)
        forget, output = tl.sigmoid(forget), tl.sigmoid(output)
        cell = forget * cell + admit * new
        state = (output * tanh(cell)).to(state.dtype)
        tl.store(saved + gate_at, admit, inside)
        tl.store(saved + width + gate_at, forget, inside)
        tl.store(saved + 2 * width + gate_at, new, inside)
        tl.store(saved + 3 * width + gate_at, output, inside)
        tl.store(hidden + (step + 1) * step_size + state_at, state, inside)
        tl.store(cells + (step + 1) * step_size + state_at, cell, inside)


@triton.jit
def _backward(
    d_hidden: tl.tensor,
    weights: tl.tensor,
    gates: tl.tensor,
    cells: tl.tensor,
    d_projected: tl.tensor,
    steps: tl.tensor,
    directions: tl.constexpr,
    width: tl.constexpr,
    padded: tl.constexpr,
) -> None:
    direction, columns = tl.program_id(1), tl.arange(0, padded)[None, :]
    rows = (tl.program_id(0) * 16 + tl.arange(0, 16)[:, None]) * directions + direction
    state_at, gate_at, inside = rows * width + columns, rows * 4 * width + columns, columns < width
    step_size = tl.num_programs(0).to(tl.int64) * 16 * directions * width
    w_input = _load_weight(weights, 0, width, padded)
    w_forget = _load_weight(weights, 1, width, padded)
    w_new = _load_weight(weights, 2, width, padded)
    w_output = _load_weight(weights, 3, width, padded)
    d_state, d_cell = tl.zeros((16, padded), tl.float32), tl.zeros((16, padded), tl.float32)
    for count in tl.range(steps, num_stages=3):
        step = count + (1 - direction) * (steps - 1 - 2 * count)
        saved, result = gates + step * 4 * step_size, d_projected + step * 4 * step_size
        admit = tl.load(saved + gate_at, inside, 0).to(tl.float32)
        forget = tl.load(saved + width + gate_at, inside, 0).to(tl.float32)
        new = tl.load(saved + 2 * width + gate_at, inside, 0).to(tl.float32)
        output = tl.load(saved + 3 * width + gate_at, inside, 0).to(tl.float32)
        earlier = tl.load(cells + (step + 2 * direction) * step_size + state_at, inside, 0)
        squashed = tanh(forget * earlier + admit * new)
        d_state += tl.load(d_hidden + step * step_size + state_at, inside, 0)
        d_cell += d_state * output * (1 - squashed * squashed)
        d_admit = (d_cell * new * admit * (1 - admit)).to(w_input.dtype)
        d_forget = (d_cell * earlier * forget * (1 - forget)).to(w_input.dtype)
        d_new = (d_cell * admit * (1 - new * new)).to(w_input.dtype)
        d_output = (d_state * squashed * output * (1 - output)).to(w_input.dtype)
        d_cell *= forget
        d_state = multiply(d_admit, w_input) + multiply(d_forget, w_forget)
        d_state = d_state + multiply(d_new, w_new) + multiply(d_output, w_output)
        tl.store(result + gate_at, d_admit, inside)
        tl.store(result + width + gate_at, d_forget, inside)
        tl.store(result + 2 * width + gate_at, d_new, inside)
        tl.store(result + 3 * width + gate_at, d_output, inside)


class Lstm(torch.autograd.Function):
    """Runs the recurrence over inputs that are already projected to the gates.

    The weights are (directions, 4 * width, width). The state is (2, sequences, width), for the
    forward direction's hidden state and cell, and is replaced by the final one.
    """

    @staticmethod
    def forward(ctx: Any, projected: Tensor, weights: Tensor, state: Tensor) -> Tensor:
        (steps, sequences), (directions, _, width) = projected.shape[:2], weights.shape
        # bfloat16 cannot tell a forget gate of 0.998 from one of 1.
        saved_type = torch.float16 if projected.dtype == torch.bfloat16 else projected.dtype
        gates = torch.empty_like(projected, dtype=saved_type)
        hidden = projected.new_empty(steps + 2, sequences, directions, width)
        cells = torch.empty_like(hidden, dtype=saved_type)
        for values, initial in zip((hidden, cells), state, strict=True):
            values[0, :, 0] = initial
            values[-1].zero_()
        ctx.grid = (sequences // 16, directions)
        ctx.sizes = (steps, directions, width, triton.next_power_of_2(width))
        _forward[ctx.grid](projected, weights, gates, hidden, cells, *ctx.sizes, num_warps=8)
        for values, final in zip((hidden, cells), state, strict=True):
            final.copy_(values[-2, :, 0])
        ctx.save_for_backward(weights, gates, hidden, cells)
        return hidden[1:-1].flatten(2)

    @staticmethod
    def backward(ctx: Any, d_hidden: Tensor) -> tuple[Tensor | None, ...]:
        weights, gates, hidden, cells = ctx.saved_tensors
        d_projected = torch.empty_like(gates, dtype=weights.dtype)
        tensors = (d_hidden.contiguous(), weights, gates, cells, d_projected)
        _backward[ctx.grid](*tensors, *ctx.sizes, num_warps=8)
        d_weights = [
            d_gates.T @ hidden[2 * direction :][: len(gates), :, direction].flatten(0, 1)
            for direction, d_gates in enumerate(d_projected.flatten(0, 1).chunk(len(weights), 1))
        ]
        return d_projected, torch.stack(d_weights), None
