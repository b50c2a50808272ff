"""BandNet's work on each bin as torch operations on the C kernels, for training on a CPU."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kpfcp_core.arrays import Spectrum
from kpfcp_core.native import instruction_set, kernels
from kpfcp_core.networks.bandnet import native
from kpfcp_core.networks.bandnet.layout import bin_layers, panels


def bins(
    parameters: Mapping[str, Tensor],
    features: Tensor,
    context: Tensor,
    memory: Tensor,
    stride: int,
) -> tuple[Tensor, Tensor]:
    """(the controls, the GRU's next memory). The first frame is the first of a step."""
    layers = bin_layers(parameters)
    weights = torch.cat([part for matrix, bias in layers for part in (panels(matrix), bias)])
    layers[3] = (parameters["decode.weight"].flip(2).permute(2, 0, 1), layers[3][1])
    transposed = torch.cat([part.detach().flatten() for layer in layers for part in layer])
    return _Bins.apply(weights, context.contiguous(), features, memory, transposed, stride)


class _Bins(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        weights: Tensor,
        context: Tensor,
        features: Tensor,
        first: Tensor,
        transposed: Tensor,
        stride: int,
    ) -> tuple[Tensor, Tensor]:
        batch, frames, *frame = features.shape
        memory, controls = features.new_empty(batch, 1 + frames, *frame), torch.empty_like(features)
        memory[:, 0] = first
        ctx.setup = (instruction_set(), frames, (stride, 0), True, weights.detach().numpy())
        ctx.arrays = [x.detach().numpy() for x in (features, context, memory)]
        ctx.transposed = transposed.numpy()
        for example in zip(*ctx.arrays, controls.numpy(), strict=True):
            kernels.bins(*ctx.setup, *example)
        last = memory[:, -1].clone()
        ctx.mark_non_differentiable(last)
        return controls, last

    @staticmethod
    def backward(ctx: Any, of_controls: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        of_weights, of_context = torch.zeros(len(ctx.transposed)), torch.zeros(ctx.arrays[1].shape)
        given = (*ctx.arrays, of_controls.contiguous().numpy(), of_context.numpy())
        for *example, its_context in zip(*given, strict=True):
            kernels.bins(*ctx.setup, *example, ctx.transposed, of_weights.numpy(), its_context)
        ctx.arrays = None
        return of_weights, of_context, None, None, None, None


class _Combine(torch.autograd.Function):
    """`native.combine` for a batch, given each example's `around` and `tail`.

    The backward pass uses up the controls.
    """

    @staticmethod
    def forward(
        ctx: Any, controls: Tensor, spectra: list[tuple[Spectrum, Spectrum]], offline: bool
    ) -> Tensor:
        ctx.controls, ctx.spectra, ctx.offline = controls.detach().contiguous(), spectra, offline
        examples = zip(spectra, ctx.controls.numpy(), strict=True)
        return torch.from_numpy(np.stack([native.combine(*x, y, offline) for x, y in examples]))

    @staticmethod
    def backward(ctx: Any, of_output: Tensor) -> tuple[Tensor | None, ...]:
        controls, ctx.controls = ctx.controls, None
        setup = (instruction_set(), native.MixerPass.GRADIENT, controls.shape[1], ctx.offline)
        given = (ctx.spectra, controls.numpy(), of_output.resolve_conj().contiguous().numpy())
        for spectra, *rest in zip(*given, strict=True):
            kernels.mixer(*setup, *spectra, *rest)
        return controls, None, None


combine = _Combine.apply
