"""Runs torch layers on the C training kernels, which are several times as fast at these sizes.

They compute what torch's own layers do. Tensors are (batch, frames, bands, channels).
"""

from typing import Any

import torch
from torch import Tensor, nn

from kpfcp_core.native import choose_narrow_instruction_set, kernels


def can_use_kernels(module: nn.Module, x: Tensor) -> bool:
    """Return whether the training kernels can run this module on this input."""
    return module.training and x.device.type == "cpu" and x.dtype == torch.float32


class Linear(nn.Linear):
    def forward(self, x: Tensor) -> Tensor:
        if can_use_kernels(self, x):
            return conv(x, self.weight.T[None], self.bias)
        return super().forward(x)


class BinConv(nn.Conv1d):
    """Convolves (batch, frames, bins, channels) across three bins."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        if can_use_kernels(self, x):
            return conv(x, self.weight.permute(2, 1, 0), self.bias)
        return super().forward(x.flatten(0, 1).mT).mT.unflatten(0, x.shape[:2])


def _to_numpy(*tensors: Tensor) -> list[Any]:
    return [tensor.detach().contiguous().numpy() for tensor in tensors]


def _run(which: int, x: Tensor, y: Tensor, weight: Tensor, bias: Tensor, reach: int = 0) -> Tensor:
    shape, is_conv = x.shape, which in (kernels.CONV_FORWARD, kernels.CONV_BACKWARD)
    if is_conv and shape[2] == 1 and shape[1] < 64 and not reach:
        shape = torch.Size([shape[0], 1, shape[1], shape[3]])  # The kernel is faster on long rows.
    arrays = _to_numpy(x, y, weight, bias)
    kernels.run_layer(choose_narrow_instruction_set(), which, shape, y.shape[-1], reach, *arrays)
    return y


class _Conv(torch.autograd.Function):
    """Convolves across bands, keeping their number. The weight is (1 or 3, inputs, outputs)."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        x = x.contiguous()
        ctx.save_for_backward(x, weight)
        y = x.new_empty(*x.shape[:3], len(bias))
        return _run(kernels.CONV_FORWARD, x, y, weight, bias, len(weight) // 2)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), dy, dx = ctx.saved_tensors, dy.contiguous(), None
        grad_weight, grad_bias = weight.new_zeros(weight.shape), weight.new_zeros(weight.shape[2])
        _run(kernels.CONV_BACKWARD, x, dy, grad_weight, grad_bias, len(weight) // 2)
        if ctx.needs_input_grad[0]:
            mirrored, dx = weight.flip(0).transpose(1, 2), torch.empty_like(x)
            _run(kernels.CONV_FORWARD, dy, dx, mirrored, x.new_zeros(x.shape[3]), len(weight) // 2)
        return dx, grad_weight, grad_bias


class _Depthwise(torch.autograd.Function):
    """Convolves each of 16 channels causally, 3x3. The weight is (time, band, channel)."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, dilation: int) -> Tensor:
        x = x.contiguous()
        ctx.save_for_backward(x, weight)
        ctx.dilation = dilation
        return _run(kernels.DEPTHWISE_FORWARD, x, torch.empty_like(x), weight, bias, dilation)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), dy = ctx.saved_tensors, dy.contiguous()
        grad_weight, grad_bias = weight.new_zeros(weight.shape), weight.new_zeros(16)
        dx = torch.empty_like(x)
        _run(kernels.DEPTHWISE_FORWARD, dy, dx, weight.flip(1), grad_bias, -ctx.dilation)
        _run(kernels.DEPTHWISE_BACKWARD, x, dy, grad_weight, grad_bias, ctx.dilation)
        return dx, grad_weight, grad_bias, None


class _NormPrelu(torch.autograd.Function):
    """Applies batch norm in training mode, then PReLU. The backward pass overwrites the input."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, gain: Tensor, shift: Tensor, slope: Tensor, norm: nn.BatchNorm2d
    ) -> Tensor:
        assert norm.running_mean is not None and norm.running_var is not None
        x, count = x.contiguous(), x.numel() // len(gain)
        table, sums = x.new_zeros(6, len(gain)), x.new_zeros(3, len(gain))
        table[0] = norm.running_mean  # native/training/conv_norm.h names the table's rows.
        _run(kernels.NORM_FORWARD_SUMS, x, x, table, sums)
        table[0] += sums[0] / count
        variance = (sums[1] / count - (sums[0] / count).square()).clamp(min=0)
        norm.running_mean.lerp_(table[0], norm.momentum or 0)
        norm.running_var.lerp_(variance * count / (count - 1), norm.momentum or 0)
        inverse_std = torch.rsqrt(variance + norm.eps)
        table[1], table[2], table[3] = gain * inverse_std, shift, slope
        ctx.save_for_backward(x, table, inverse_std)
        return _run(kernels.NORM_FORWARD, x, torch.empty_like(x), table, sums)

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        (x, table, inverse_std), dy = ctx.saved_tensors, dy.contiguous()
        table, sums, count = table.clone(), x.new_zeros(3, x.shape[3]), x.numel() // x.shape[3]
        _run(kernels.NORM_BACKWARD_SUMS, x, dy, table, sums)
        table[4], table[5] = sums[1] * inverse_std.square() / count, sums[0] / count
        _run(kernels.NORM_BACKWARD, x, dy, table, sums)
        return x.detach(), sums[1] * inverse_std, sums[0], sums[2].sum(0, keepdim=True), None


class _Gru(torch.autograd.Function):
    """Runs a GRU along axis 1, given its projected input, and its new gate's hidden bias."""

    @staticmethod
    def forward(ctx: Any, projected: Tensor, weight: Tensor, bias: Tensor, reverse: bool) -> Tensor:
        y, gates = (projected.new_empty(*projected.shape[:3], n * len(bias)) for n in (1, 4))
        arrays = _to_numpy(projected, weight.T, bias, gates, y)
        kernels.run_gru(choose_narrow_instruction_set(), y.shape, reverse, *arrays)
        ctx.save_for_backward(weight, gates, y)
        ctx.reverse = reverse
        return y

    @staticmethod
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, ...]:
        weight, gates, y = ctx.saved_tensors
        dx, grad_hidden = y.new_empty(*y.shape[:3], len(weight)), y.new_zeros(y[:, 0].shape)
        grad_weight, grad_bias = y.new_zeros(weight.shape), y.new_zeros(y.shape[3])
        arrays = _to_numpy(dx, weight, grad_bias, gates, y, dy, grad_weight, grad_hidden)
        kernels.run_gru(choose_narrow_instruction_set(), y.shape, ctx.reverse, *arrays)
        return dx, grad_weight, grad_bias, None


conv = _Conv.apply
depthwise = _Depthwise.apply
norm_prelu = _NormPrelu.apply
run_gru = _Gru.apply
