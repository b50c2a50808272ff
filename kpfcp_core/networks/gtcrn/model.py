"""Defines GTCRN (Rong et al., ICASSP 2024) in torch. The C kernels are tested against this.

Activations are (batch, frames, bands, channels).
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from kpfcp_core.networks.gtcrn.bands import build_band_matrix
from kpfcp_core.networks.gtcrn.fused import run_conv_block, stack_subbands
from kpfcp_core.networks.layers import fused
from kpfcp_core.networks.layers.recurrent import GroupedGRU, State


class ConvBlock(nn.Module):
    """Applies a causal convolution, a batch norm and an activation.

    A convolution with three inputs for each channel it is given reads subband features.
    """

    def __init__(self, conv: nn.Conv2d | nn.ConvTranspose2d, act: nn.Module) -> None:
        super().__init__()
        self.conv, self.norm, self.act = conv, nn.BatchNorm2d(conv.out_channels), act

    def forward(self, x: Tensor, state: State | None) -> Tensor:
        if state is None and fused.can_use_kernels(self, x):
            return run_conv_block(x, self.conv, self.norm, self.act)
        if self.conv.in_channels == 3 * x.shape[-1]:
            x = stack_subbands(x)
        history = (self.conv.kernel_size[0] - 1) * self.conv.dilation[0]
        if history:
            past = None if state is None else state.get(self)
            x = pad(x, (0, 0, 0, 0, history, 0)) if past is None else torch.cat([past, x], 1)
            if state is not None:
                state[self] = x[:, -history:]
        return self.act(self.norm(self.conv(x.permute(0, 3, 1, 2)))).permute(0, 2, 3, 1)


class TemporalBlock(nn.Module):
    """Convolves and gates half of the channels, then interleaves them with the other half."""

    def __init__(self, dilation: int) -> None:
        super().__init__()
        depthwise = nn.Conv2d(16, 16, 3, padding=(0, 1), dilation=(dilation, 1), groups=16)
        self.expand = ConvBlock(nn.Conv2d(24, 16, 1), nn.PReLU())
        self.depthwise = ConvBlock(depthwise, nn.PReLU())
        self.project = ConvBlock(nn.Conv2d(16, 8, 1), nn.Identity())
        self.gate_gru = GroupedGRU(8, 16)
        self.gate = nn.Linear(16, 8)

    def forward(self, x: Tensor, state: State | None) -> Tensor:
        y, untouched = x.chunk(2, -1)
        y = self.project(self.depthwise(self.expand(y, state), state), state)
        energy = y.square().mean(2, keepdim=True)
        y = y * torch.sigmoid(self.gate(self.gate_gru(energy, state)))
        return torch.stack([y, untouched], -1).flatten(-2)


class DualPathHalf(nn.Module):
    """Runs one half of a dual-path block: a GRU across bands or time, added to its input."""

    def __init__(self, *, across_bands: bool) -> None:
        super().__init__()
        self.gru = GroupedGRU(16, 8 if across_bands else 16, 2, bidirectional=across_bands)
        self.linear = fused.Linear(16, 16)
        self.norm = nn.LayerNorm([33, 16], eps=1e-8)

    def forward(self, x: Tensor, state: State | None) -> Tensor:
        if self.gru.bidirectional:
            y = self.gru(x.flatten(0, 1)[:, :, None], None).reshape(x.shape)
        else:
            y = self.gru(x, state)
        return x + self.norm(self.linear(y))


class GTCRN(nn.Module):
    """Predicts a complex mask from the current and earlier frames."""

    bands: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("bands", torch.from_numpy(build_band_matrix()), persistent=False)
        halve = ((1, 5), (1, 2), (0, 2))  # kernel, stride, padding
        self.down = nn.ModuleList(
            [
                ConvBlock(nn.Conv2d(9, 16, *halve), nn.PReLU()),
                ConvBlock(nn.Conv2d(16, 16, *halve, groups=2), nn.PReLU()),
            ]
        )
        self.encoder = nn.ModuleList(TemporalBlock(dilation) for dilation in (1, 2, 5))
        self.paths = nn.ModuleList(DualPathHalf(across_bands=index % 2 == 0) for index in range(4))
        self.decoder = nn.ModuleList(TemporalBlock(dilation) for dilation in (5, 2, 1))
        self.up = nn.ModuleList(
            [
                ConvBlock(nn.ConvTranspose2d(16, 16, *halve, groups=2), nn.PReLU()),
                ConvBlock(nn.ConvTranspose2d(16, 2, *halve), nn.Tanh()),
            ]
        )

    def forward(self, spectrum: Tensor, state: State | None = None) -> Tensor:
        """Mask a spectrum of the shape (batch, frames, real and imaginary, 257 bins).

        Pass the same `state` with consecutive blocks to stream.
        """
        real, imag = spectrum.unbind(2)
        magnitude = torch.sqrt(real.square() + imag.square() + 1e-12)
        x = (torch.stack([magnitude, real, imag], 2) @ self.bands.T).transpose(2, 3)
        skips = []
        for block in [*self.down, *self.encoder]:
            skips.append(x := block(x, state))
        for block in self.paths:
            x = block(x, state)
        for block in [*self.decoder, *self.up]:
            x = block(x + skips.pop(), state)
        mask_real, mask_imag = (x.transpose(2, 3).contiguous() @ self.bands).unbind(2)
        return torch.stack(
            [real * mask_real - imag * mask_imag, real * mask_imag + imag * mask_real], 2
        )
