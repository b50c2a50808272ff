"""Runs GTCRN's convolution blocks on the C training kernels.

Those have one convolution: three bands wide, stride 1. A stride of 2 becomes that once
neighbouring bands are paired up, at the input or, for a transposed convolution, at the output.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from kpfcp_core.networks.layers import fused


def run_conv_block(
    x: Tensor, conv: nn.Conv2d | nn.ConvTranspose2d, norm: nn.BatchNorm2d, act: nn.Module
) -> Tensor:
    y = _convolve(x, conv)
    if isinstance(act, nn.Tanh):
        return act(norm(y.permute(0, 3, 1, 2).contiguous())).permute(0, 2, 3, 1)
    slope = act.weight if isinstance(act, nn.PReLU) else torch.ones(1)
    return fused.norm_prelu(y, norm.weight, norm.bias, slope, norm)


def stack_subbands(x: Tensor) -> Tensor:
    """Turn each channel into three: the band below, the band itself, and the band above."""
    padded = pad(x, (0, 0, 1, 1))
    return torch.stack([padded[:, :, :-2], x, padded[:, :, 2:]], -1).flatten(-2)


def _convolve(x: Tensor, conv: nn.Conv2d | nn.ConvTranspose2d) -> Tensor:
    assert conv.bias is not None
    weight, channels = conv.weight, x.shape[-1]
    if conv.kernel_size == (3, 3):
        return fused.depthwise(x, weight[:, 0].permute(1, 2, 0), conv.bias, conv.dilation[0])
    if conv.kernel_size == (1, 1):
        return fused.conv(x, weight.view(len(weight), channels, -1).permute(2, 1, 0), conv.bias)
    weight = weight[:, :, 0]
    if conv.groups == 2:
        weight = torch.cat([pad(weight[:8], (0, 0, 0, 8)), pad(weight[8:], (0, 0, 8, 0))])
    taps = pad(weight, (0, 1)).unflatten(2, (3, 2))
    if isinstance(conv, nn.Conv2d):
        x = stack_subbands(x) if conv.in_channels == 3 * channels else x
        pairs = pad(x, (0, 0, 0, 1)).unflatten(2, (-1, 2)).flatten(3)
        return fused.conv(pairs, taps.permute(2, 3, 1, 0).flatten(1, 2), conv.bias)
    width = 2 * conv.out_channels
    padding = (0, -width % 8)
    taps = pad(taps.flip(2).permute(2, 0, 3, 1).flatten(2), padding)
    pairs = fused.conv(x, taps, pad(conv.bias.repeat(2), padding))[..., :width]
    return pairs.reshape(*x.shape[:2], -1, conv.out_channels)[:, :, :-1]
