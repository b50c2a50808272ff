"""What a block does around its LSTM: residual sums with layer norms, and the mixing of bands.

Activations are (steps, batch, 32 bands, width). The residual sum stays in float32.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from kpfcp_core.networks.bandnet.gpu.tiles import multiply, tile_offsets

_STEPS_A_PROGRAM = 16


@triton.jit
def _normalise(x: tl.tensor, inside: tl.tensor, width: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Return the rows with zero mean and unit variance, and the scale that gave that."""
    centred = tl.where(inside, x - tl.sum(x, 1)[:, None] / width, 0)
    scale = tl.rsqrt(tl.sum(centred * centred, 1)[:, None] / width + 1e-5)
    return centred * scale, scale


@triton.jit
def _add_and_normalise(
    x: tl.tensor,
    change: tl.tensor,
    offset: tl.tensor,
    total: tl.tensor,
    normed: tl.tensor,
    batch: tl.tensor,
    width: tl.constexpr,
    padded: tl.constexpr,
) -> None:
    index, columns = tl.program_id(0), tl.arange(0, padded)[None, :]
    at, inside = index.to(tl.int64) * 32 * width + tile_offsets(32, padded, width), columns < width
    value = tl.load(x + at, inside, 0) + tl.load(change + at, inside, 0)
    value += tl.load(offset + index % batch * width + columns, inside, 0)
    tl.store(total + at, value, inside)
    tl.store(normed + at, _normalise(value, inside, width)[0], inside)


@triton.jit
def _add_and_normalise_backward(
    total: tl.tensor,
    d_total: tl.tensor,
    d_normed: tl.tensor,
    d_x: tl.tensor,
    d_change: tl.tensor,
    d_offset: tl.tensor,
    width: tl.constexpr,
    padded: tl.constexpr,
) -> None:
    index, columns = tl.program_id(0), tl.arange(0, padded)[None, :]
    at, inside = index.to(tl.int64) * 32 * width + tile_offsets(32, padded, width), columns < width
    normed, scale = _normalise(tl.load(total + at, inside, 0), inside, width)
    slope = tl.load(d_normed + at, inside, 0).to(tl.float32)
    slope -= (tl.sum(slope, 1)[:, None] + normed * tl.sum(slope * normed, 1)[:, None]) / width
    slope = slope * scale + tl.load(d_total + at, inside, 0)
    tl.store(d_x + at, slope, inside)
    tl.store(d_change + at, slope, inside)
    tl.store(d_offset + index * width + columns, tl.sum(slope, 0)[None, :], inside)


class AddAndNormalise(torch.autograd.Function):
    """Adds a change and an offset of (batch, width) to x. Returns the sum, and its layer norm."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, change: Tensor, offset: Tensor) -> tuple[Tensor, Tensor]:
        steps, batch, _, width = change.shape
        total, normed = torch.empty_like(change, dtype=torch.float32), torch.empty_like(change)
        ctx.grid, ctx.sizes = (steps * batch,), (width, triton.next_power_of_2(width))
        inputs = (x.contiguous(), change, offset.contiguous())
        _add_and_normalise[ctx.grid](*inputs, total, normed, batch, *ctx.sizes)
        ctx.save_for_backward(total)
        return total, normed

    @staticmethod
    def backward(ctx: Any, d_total: Tensor, d_normed: Tensor) -> tuple[Tensor, ...]:
        (total,), d_normed = ctx.saved_tensors, d_normed.contiguous()
        d_x, d_change = torch.empty_like(total), torch.empty_like(d_normed)
        d_offset = total.new_empty(total[:, :, 0].shape)
        tensors = (total, d_total.contiguous(), d_normed, d_x, d_change, d_offset)
        _add_and_normalise_backward[ctx.grid](*tensors, *ctx.sizes)
        return d_x, d_change, d_offset.sum(0)


@triton.jit
def _mix(
    projected: tl.tensor,
    mix: tl.tensor,
    mixed: tl.tensor,
    d_projected: tl.tensor,
    d_mix: tl.tensor,
    count: tl.tensor,
    width: tl.constexpr,
    backward: tl.constexpr,
) -> None:
    """Mix one group of channels. Going backward, `mixed` holds its gradient, and is read."""
    group = tl.program_id(0)
    matrix = tl.load(mix + group * 1024 + tile_offsets(32, 32, 32))
    source_at, result_at = tile_offsets(32, 16, 2 * width), tile_offsets(32, 16, width)
    d_matrix = tl.zeros((32, 32), tl.float32)
    for index in tl.range(tl.program_id(1), count, tl.num_programs(1), num_stages=3):
        start = index * tl.full((), 32 * width, tl.int64)
        source, result = 2 * start + group * 16 + source_at, start + group * 16 + result_at
        gate, value = (
            tl.load(projected + source).to(tl.float32),
            tl.load(projected + width + source),
        )
        product, openness = multiply(matrix, value), tl.sigmoid(gate)
        if backward:
            slope = tl.load(mixed + result) * openness
            d_product = (slope * gate).to(value.dtype)
            tl.store(d_projected + source, slope * product * (1 + gate * (1 - openness)))
            tl.store(d_projected + width + source, multiply(tl.trans(matrix), d_product))
            d_matrix += multiply(d_product, tl.trans(value))
        else:
            tl.store(mixed + result, gate * openness * product)
    if backward:
        program = tl.program_id(1) * tl.num_programs(0) + group
        tl.store(d_mix + program * 1024 + tile_offsets(32, 32, 32), d_matrix)


class MixBands(torch.autograd.Function):
    """Mixes the values across bands and gates them. The input holds the gates, then the values."""

    @staticmethod
    def forward(ctx: Any, projected: Tensor, mix: Tensor) -> Tensor:
        steps, batch, bands, width = *projected.shape[:3], projected.shape[3] // 2
        mixed, mix = projected.new_empty(steps, batch, bands, width), mix.to(projected.dtype)
        ctx.grid = (width // 16, triton.cdiv(steps * batch, _STEPS_A_PROGRAM))
        ctx.sizes = (steps * batch, width)
        _mix[ctx.grid](projected, mix, mixed, None, None, *ctx.sizes, False, num_warps=1)
        ctx.save_for_backward(projected, mix)
        return mixed

    @staticmethod
    def backward(ctx: Any, d_mixed: Tensor) -> tuple[Tensor, ...]:
        projected, mix = ctx.saved_tensors
        d_projected = torch.empty_like(projected)
        d_mix = mix.new_empty(ctx.grid[1], *mix.shape, dtype=torch.float32)
        tensors = (projected, mix, d_mixed.contiguous(), d_projected, d_mix)
        _mix[ctx.grid](*tensors, *ctx.sizes, True, num_warps=1)
        return d_projected, d_mix.sum(0)
