"""The bins' decoder: a convolution across three bins, a ReLU and the output layer.

The four matrices are the convolution's three taps and the output layer's. A tile is 32 bins.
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
    tile_offsets,
)

_MOST_PROGRAMS = 2048


@triton.jit
def _load_neighbours(x: tl.tensor, tile: tl.tensor) -> tuple[tl.tensor, ...]:
    """Return a tile's offsets, and its values from one bin below, its own bins and one above."""
    at = tile * tl.full((), 512, tl.int64) + tile_offsets(32, 16, 16)
    bins = tile % 8 * 32 + tl.arange(0, 32)[:, None]
    below, above = tl.load(x - 16 + at, bins > 0, 0), tl.load(x + 16 + at, bins < 255, 0)
    return at, below, tl.load(x + at), above


@triton.jit
def _decode(
    x: tl.tensor,
    weights: tl.tensor,
    biases: tl.tensor,
    controls: tl.tensor,
    d_convolved: tl.tensor,
    d_weights: tl.tensor,
    d_biases: tl.tensor,
    tiles: tl.tensor,
    backward: tl.constexpr,
) -> None:
    """Write the controls. Going backward, `controls` holds their gradient, and is read instead."""
    w = [load_matrix(weights, index) for index in (0, 1, 2, 3)]
    bias, output_bias = load_bias(biases, 0), load_bias(biases, 1)
    zero = tl.zeros((16, 16), tl.float32)
    dw0, dw1, dw2, dw3 = zero, zero, zero, zero
    db0, db1 = tl.zeros((32, 16), tl.float32), tl.zeros((32, 16), tl.float32)
    for tile in tl.range(tl.program_id(0), tiles, tl.num_programs(0), num_stages=3):
        at, below, own, above = _load_neighbours(x, tile)
        hidden = multiply(below, tl.trans(w[0])) + multiply(own, tl.trans(w[1]))
        hidden = tl.maximum(hidden + multiply(above, tl.trans(w[2])) + bias, 0)
        if backward:
            slope = tl.load(controls + at)
            d_hidden = tl.where(hidden > 0, multiply(slope, w[3]), 0)
            tl.store(d_convolved + at, d_hidden)
            dw0 = add_outer_products(dw0, d_hidden, below)
            dw1 = add_outer_products(dw1, d_hidden, own)
            dw2 = add_outer_products(dw2, d_hidden, above)
            dw3 = add_outer_products(dw3, slope, hidden.to(own.dtype))
            db0, db1 = db0 + d_hidden, db1 + slope
        else:
            tl.store(controls + at, multiply(hidden, tl.trans(w[3])) + output_bias)
    if backward:
        for index in tl.static_range(4):
            store_matrix(d_weights + tl.program_id(0) * 4 * 256, index, (dw0, dw1, dw2, dw3)[index])
        store_column_sums(d_biases + tl.program_id(0) * 2 * 16, 0, db0)
        store_column_sums(d_biases + tl.program_id(0) * 2 * 16, 1, db1)


@triton.jit
def _convolve_backward(
    d_convolved: tl.tensor, weights: tl.tensor, d_x: tl.tensor, tiles: tl.tensor
) -> None:
    w = [load_matrix(weights, index) for index in (0, 1, 2)]
    for tile in tl.range(tl.program_id(0), tiles, tl.num_programs(0), num_stages=3):
        at, below, own, above = _load_neighbours(d_convolved, tile)
        tl.store(d_x + at, multiply(above, w[0]) + multiply(own, w[1]) + multiply(below, w[2]))


class Decode(torch.autograd.Function):
    """Maps (batch, frames, 256, 16) to the controls, of the same shape."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weights: Tensor, biases: Tensor) -> Tensor:
        inputs, controls = (x, weights.to(x.dtype), biases), torch.empty_like(x)
        ctx.tiles = x.numel() // 512
        ctx.grid = (min(triton.cdiv(ctx.tiles, 8), _MOST_PROGRAMS),)
        _decode[ctx.grid](*inputs, controls, None, None, None, ctx.tiles, False, num_warps=1)
        ctx.save_for_backward(*inputs)
        return controls

    @staticmethod
    def backward(ctx: Any, d_controls: Tensor) -> tuple[Tensor, ...]:
        x, weights, biases = ctx.saved_tensors
        d_convolved, d_x = torch.empty_like(x), torch.empty_like(x)
        d_weights, d_biases = (biases.new_empty(*ctx.grid, *y.shape) for y in (weights, biases))
        slopes = (d_controls.contiguous(), d_convolved, d_weights, d_biases)
        _decode[ctx.grid](x, weights, biases, *slopes, ctx.tiles, True, num_warps=1)
        _convolve_backward[ctx.grid](d_convolved, weights, d_x, ctx.tiles, num_warps=1)
        return d_x, d_weights.sum(0), d_biases.sum(0)
