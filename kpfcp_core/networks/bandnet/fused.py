"""Runs BandNet's per-bin network and mixer on the C kernels, with gradients, to train on a CPU."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kpfcp_core.array_types import Spectrum
from kpfcp_core.native import choose_instruction_set, kernels
from kpfcp_core.networks.bandnet import native
from kpfcp_core.networks.bandnet.layout import list_bin_layers, pack_panels


def run_bins(
    parameters: Mapping[str, Tensor], features: Tensor, context: Tensor, hidden: Tensor, stride: int
) -> tuple[Tensor, Tensor]:
    """Return the controls and the GRU's last hidden state. The first frame must begin a step."""
    layers = list_bin_layers(parameters)
    weights = torch.cat([part for matrix, bias in layers for part in (pack_panels(matrix), bias)])
    # Backpropagating through the convolution mirrors its taps.
    layers[3] = (parameters["decode.weight"].flip(2).permute(2, 0, 1), layers[3][1])
    transposed = torch.cat([part.detach().flatten() for layer in layers for part in layer])
    return _BinNetwork.apply(weights, context.contiguous(), features, hidden, transposed, stride)


class _BinNetwork(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        weights: Tensor,
        context: Tensor,
        features: Tensor,
        initial: Tensor,
        transposed: Tensor,
        stride: int,
    ) -> tuple[Tensor, Tensor]:
        batch, frames, *frame = features.shape
        hidden, controls = features.new_empty(batch, 1 + frames, *frame), torch.empty_like(features)
        hidden[:, 0] = initial
        ctx.arguments = (
            choose_instruction_set(),
            frames,
            (stride, 0),
            True,
            weights.detach().numpy(),
        )
        ctx.arrays = [x.detach().numpy() for x in (features, context, hidden)]
        ctx.transposed = transposed.numpy()
        for example in zip(*ctx.arrays, controls.numpy(), strict=True):
            kernels.run_bins(*ctx.arguments, *example)
        last = hidden[:, -1].clone()
        ctx.mark_non_differentiable(last)
        return controls, last

    @staticmethod
    def backward(ctx: Any, grad_controls: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        grad_weights = torch.zeros(len(ctx.transposed))
        grad_context = torch.zeros(ctx.arrays[1].shape)
        batched = (*ctx.arrays, grad_controls.contiguous().numpy(), grad_context.numpy())
        for *example, grad in zip(*batched, strict=True):
            kernels.run_bins(*ctx.arguments, *example, ctx.transposed, grad_weights.numpy(), grad)
        ctx.arrays = None
        return grad_weights, grad_context, None, None, None, None


class _Combine(torch.autograd.Function):
    """Runs `native.combine` on a batch, given each example's mixture and predicted tail.

    The backward pass overwrites the controls with their gradient.
    """

    @staticmethod
    def forward(
        ctx: Any, controls: Tensor, spectra: list[tuple[Spectrum, Spectrum]], offline: bool
    ) -> Tensor:
        ctx.controls, ctx.spectra, ctx.offline = controls.detach().contiguous(), spectra, offline
        examples = zip(spectra, ctx.controls.numpy(), strict=True)
        return torch.from_numpy(np.stack([native.combine(*x, y, offline) for x, y in examples]))

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        controls, ctx.controls = ctx.controls, None
        arguments = (
            choose_instruction_set(),
            kernels.MIXER_BACKWARD,
            controls.shape[1],
            ctx.offline,
        )
        batched = (ctx.spectra, controls.numpy(), grad_output.resolve_conj().contiguous().numpy())
        for spectra, *rest in zip(*batched, strict=True):
            kernels.run_mixer(*arguments, *spectra, *rest)
        return controls, None, None


combine = _Combine.apply
