"""The bins' encoder and GRU. A program runs 16 bins through every frame.

The seven matrices are the encoder's, then the GRU's for its input and for its state, each in the
order reset, update, new. The five biases are the encoder's, the two gates' sums, and the new
state's from the input and from the state.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from kpfcp_core.networks.bandnet.gpu.tiles import (
    add_outer_products,
    load_bias,
    load_matrix,
    multiply,
    store_column_sums,
    store_matrix,
    tanh,
    tile_offsets,
)


@triton.jit
def _load_layers(weights: tl.tensor, biases: tl.tensor) -> tuple[Any, Any]:
    matrices = [load_matrix(weights, index) for index in (0, 1, 2, 3, 4, 5, 6)]
    return matrices, [load_bias(biases, index) for index in (0, 1, 2, 3, 4)]


@triton.jit
def _compute_gates(
    features: tl.tensor, context: tl.tensor, state: tl.tensor, w: tl.tuple, b: tl.tuple
) -> tuple[tl.tensor, ...]:
    x = tl.maximum(multiply(features, tl.trans(w[0])) + b[0] + context, 0)
    reset = tl.sigmoid(multiply(x, tl.trans(w[1])) + multiply(state, tl.trans(w[4])) + b[1])
    update = tl.sigmoid(multiply(x, tl.trans(w[2])) + multiply(state, tl.trans(w[5])) + b[2])
    recalled = multiply(state, tl.trans(w[6])) + b[4]
    return x, reset, update, recalled, tanh(multiply(x, tl.trans(w[3])) + b[3] + reset * recalled)


@triton.jit
def _forward(
    features: tl.tensor,
    context: tl.tensor,
    weights: tl.tensor,
    biases: tl.tensor,
    carried: tl.tensor,
    states: tl.tensor,
    output: tl.tensor,
    frames: tl.tensor,
    stride: tl.constexpr,
) -> None:
    example, batch = tl.program_id(1).to(tl.int64), tl.num_programs(1)
    tile = tl.program_id(0) * 256 + tile_offsets(16, 16, 16)
    w, b = _load_layers(weights, biases)
    state = tl.load(carried + example * 4096 + tile)
    for frame in tl.range(frames, num_stages=4):
        at = (example * frames + frame) * 4096 + tile
        its_context = tl.load(context + (frame // stride * batch + example) * 4096 + tile)
        tl.store(states + at, state)
        x, _, update, _, new = _compute_gates(tl.load(features + at), its_context, state, w, b)
        state = new + update * (state - new)
        tl.store(output + at, x + state)
    tl.store(carried + example * 4096 + tile, state)


@triton.jit
def _backward(
    features: tl.tensor,
    context: tl.tensor,
    weights: tl.tensor,
    biases: tl.tensor,
    states: tl.tensor,
    d_output: tl.tensor,
    d_context: tl.tensor,
    d_weights: tl.tensor,
    d_biases: tl.tensor,
    frames: tl.tensor,
    stride: tl.constexpr,
) -> None:
    example, batch = tl.program_id(1).to(tl.int64), tl.num_programs(1)
    tile = tl.program_id(0) * 256 + tile_offsets(16, 16, 16)
    w, b = _load_layers(weights, biases)
    zero = tl.zeros((16, 16), tl.float32)
    d_state, d_step = zero, zero
    dw0, dw1, dw2, dw3, dw4, dw5, dw6 = zero, zero, zero, zero, zero, zero, zero
    db0, db1, db2, db3, db4 = zero, zero, zero, zero, zero
    for count in tl.range(frames, num_stages=3):
        frame = frames - 1 - count
        at = (example * frames + frame) * 4096 + tile
        step_at = (frame // stride * batch + example) * 4096 + tile
        inputs, state, slope = tl.load(features + at), tl.load(states + at), tl.load(d_output + at)
        x, reset, update, recalled, new = _compute_gates(
            inputs, tl.load(context + step_at), state, w, b
        )
        d_state += slope
        d_new = d_state * (1 - update) * (1 - new * new)
        d_update = d_state * (state - new) * update * (1 - update)
        d_recalled = d_new * reset
        d_reset = d_recalled * recalled * (1 - reset)
        d_state = d_state * update + multiply(d_reset, w[4]) + multiply(d_update, w[5])
        d_state += multiply(d_recalled, w[6])
        d_x = multiply(d_reset, w[1]) + multiply(d_update, w[2]) + multiply(d_new, w[3]) + slope
        d_x, rounded = tl.where(x > 0, d_x, 0), x.to(state.dtype)
        dw0 = add_outer_products(dw0, d_x, inputs)
        dw1 = add_outer_products(dw1, d_reset, rounded)
        dw2 = add_outer_products(dw2, d_update, rounded)
        dw3 = add_outer_products(dw3, d_new, rounded)
        dw4 = add_outer_products(dw4, d_reset, state)
        dw5 = add_outer_products(dw5, d_update, state)
        dw6 = add_outer_products(dw6, d_recalled, state)
        db0, db1, db2 = db0 + d_x, db1 + d_reset, db2 + d_update
        db3, db4, d_step = db3 + d_new, db4 + d_recalled, d_step + d_x
        tl.store(d_context + step_at, d_step)  # The last store of a step has the whole sum.
        d_step = tl.where(frame % stride == 0, 0, d_step)
    program = example * 16 + tl.program_id(0)
    for index in tl.static_range(7):
        store_matrix(
            d_weights + program * 7 * 256, index, (dw0, dw1, dw2, dw3, dw4, dw5, dw6)[index]
        )
    for index in tl.static_range(5):
        store_column_sums(d_biases + program * 5 * 16, index, (db0, db1, db2, db3, db4)[index])


class EncodeAndRecur(torch.autograd.Function):
    """Encodes features (batch, frames, 256, 16) in their context, and adds the GRU's output.

    The context is (steps, batch, 256, 16). The state is float32 (batch, 256, 16), and is replaced
    by the final one.
    """

    @staticmethod
    def forward(
        ctx: Any, features: Tensor, context: Tensor, weights: Tensor, biases: Tensor, state: Tensor
    ) -> Tensor:
        batch, frames = features.shape[:2]
        inputs = (features, context, weights.to(features.dtype), biases)
        states, output = torch.empty_like(features), torch.empty_like(features)
        ctx.grid, ctx.sizes = (16, batch), (frames, frames // len(context))
        _forward[ctx.grid](*inputs, state, states, output, *ctx.sizes, num_warps=1)
        ctx.save_for_backward(*inputs, states)
        return output

    @staticmethod
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        saved, programs = ctx.saved_tensors, ctx.grid[0] * ctx.grid[1]
        _, context, weights, biases, _ = saved
        d_context = torch.empty_like(context)
        d_weights, d_biases = (biases.new_empty(programs, *x.shape) for x in (weights, biases))
        slopes = (d_output.contiguous(), d_context, d_weights, d_biases)
        _backward[ctx.grid](*saved, *slopes, *ctx.sizes, num_warps=1)
        return None, d_context, d_weights.sum(0), d_biases.sum(0), None
