"""torch operations backed by the C training kernels. Tensors are (batch, frames, bands, channels).

They compute what torch's own layers do, several times as fast at these sizes.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import torch
from torch import Tensor, nn

from kpfcp_core.native import kernels, network_instruction_set


def applies(module: nn.Module, x: Tensor) -> bool:
    return module.training and x.device.type == "cpu" and x.dtype == torch.float32


class Linear(nn.Linear):
    def forward(self, x: Tensor) -> Tensor:
        if applies(self, x):
            return conv(x, self.weight.T[None], self.bias)
        return super().forward(x)


class BinConv(nn.Conv1d):
    """Three bins wide, on (batch, frames, bins, channels)."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        if applies(self, x):
            return conv(x, self.weight.permute(2, 1, 0), self.bias)
        return super().forward(x.flatten(0, 1).mT).mT.unflatten(0, x.shape[:2])


class _Pass(IntEnum):
    CONV = 0
    CONV_GRADIENT = 1
    DEPTHWISE = 2
    DEPTHWISE_GRADIENT = 3
    NORM_SUMS = 4
    NORM = 5
    NORM_GRADIENT_SUMS = 6
    NORM_GRADIENT = 7


def _arrays(*tensors: Tensor) -> list[Any]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


def _run(
    which: _Pass, x: Tensor, y: Tensor, weight: Tensor, bias: Tensor, reach: int = 0
) -> Tensor:
    shape = x.shape
    if which <= _Pass.CONV_GRADIENT and shape[2] == 1 and shape[1] < 64 and not reach:
        shape = torch.Size([shape[0], 1, shape[1], shape[3]])  # longer rows for the kernel
    arrays = _arrays(x, y, weight, bias)
    kernels.layer(network_instruction_set(), which, shape, y.shape[-1], reach, *arrays)
    return y


class _Conv(torch.autograd.Function):
    """Across bands, keeping their number. The weight is (1 or 3 taps, inputs, outputs)."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        x = x.contiguous()
        ctx.save_for_backward(x, weight)
        y = x.new_empty(*x.shape[:3], len(bias))
        return _run(_Pass.CONV, x, y, weight, bias, len(weight) // 2)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), dy, dx = ctx.saved_tensors, dy.contiguous(), None
        of_weight, of_bias = weight.new_zeros(weight.shape), weight.new_zeros(weight.shape[2])
        _run(_Pass.CONV_GRADIENT, x, dy, of_weight, of_bias, len(weight) // 2)
        if ctx.needs_input_grad[0]:
            mirrored, zero = weight.flip(0).transpose(1, 2), x.new_zeros(x.shape[3])
            dx = _run(_Pass.CONV, dy, torch.empty_like(x), mirrored, zero, len(weight) // 2)
        return dx, of_weight, of_bias


class _Depthwise(torch.autograd.Function):
    """Causal, 3x3, on 16 channels. The weight is (time, band, channel)."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
        x = x.contiguous()
        ctx.save_for_backward(x, weight)
        ctx.dilation = dilation
        return _run(_Pass.DEPTHWISE, x, torch.empty_like(x), weight, bias, dilation)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), dy = ctx.saved_tensors, dy.contiguous()
        of_weight, of_bias = weight.new_zeros(weight.shape), weight.new_zeros(16)
        dx = _run(_Pass.DEPTHWISE, dy, torch.empty_like(x), weight.flip(1), of_bias, -ctx.dilation)
        _run(_Pass.DEPTHWISE_GRADIENT, x, dy, of_weight, of_bias, ctx.dilation)
        return dx, of_weight, of_bias, None


class _NormPrelu(torch.autograd.Function):
    """Batch norm in training mode, then PReLU. The backward pass uses up its input."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, gain: Tensor, shift: Tensor, slope: Tensor, norm: nn.BatchNorm2d
    ) -> Tensor:
        assert norm.running_mean is not None and norm.running_var is not None
        x, count = x.contiguous(), x.numel() // len(gain)
        table, sums = x.new_zeros(6, len(gain)), x.new_zeros(3, len(gain))
        table[0] = norm.running_mean
        _run(_Pass.NORM_SUMS, x, x, table, sums)
        table[0] += sums[0] / count
        variance = (sums[1] / count - (sums[0] / count).square()).clamp(min=0)
        norm.running_mean.lerp_(table[0], norm.momentum or 0)
        norm.running_var.lerp_(variance * count / (count - 1), norm.momentum or 0)
        precision = torch.rsqrt(variance + norm.eps)
        table[1], table[2], table[3] = gain * precision, shift, slope
        ctx.save_for_backward(x, table, precision)
        return _run(_Pass.NORM, x, torch.empty_like(x), table, sums)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        (x, table, precision), dy = ctx.saved_tensors, dy.contiguous()
        table, sums, count = table.clone(), x.new_zeros(3, x.shape[3]), x.numel() // x.shape[3]
        _run(_Pass.NORM_GRADIENT_SUMS, x, dy, table, sums)
        table[4], table[5] = sums[1] * precision.square() / count, sums[0] / count
        _run(_Pass.NORM_GRADIENT, x, dy, table, sums)
        return x.detach(), sums[1] * precision, sums[0], sums[2].sum(0, keepdim=True), None


class _Recurrence(torch.autograd.Function):
    """A GRU along axis 1, given its projected input, and the inner bias of its last gate."""

    @staticmethod
    def forward(ctx: Any, projected: Tensor, weight: Tensor, bias: Tensor, reverse: bool) -> Tensor:
        y, gates = (projected.new_empty(*projected.shape[:3], n * len(bias)) for n in (1, 4))
        arrays = _arrays(projected, weight.T, bias, gates, y)
        kernels.gru(network_instruction_set(), y.shape, reverse, *arrays)
        ctx.save_for_backward(weight, gates, y)
        ctx.reverse = reverse
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        weight, gates, y = ctx.saved_tensors
        dx, carry = y.new_empty(*y.shape[:3], len(weight)), y.new_zeros(y[:, 0].shape)
        of_weight, of_bias = y.new_zeros(weight.shape), y.new_zeros(y.shape[3])
        arrays = _arrays(dx, weight, of_bias, gates, y, dy, of_weight, carry)
        kernels.gru(network_instruction_set(), y.shape, ctx.reverse, *arrays)
        return dx, of_weight, of_bias, None


conv = _Conv.apply
depthwise = _Depthwise.apply
norm_prelu = _NormPrelu.apply
recurrence = _Recurrence.apply
