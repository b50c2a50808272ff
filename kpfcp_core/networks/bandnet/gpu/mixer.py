"""Extracts BandNet's features and applies its controls, as `bandnet.mixer` defines them.

Spectra are float32 (batch, frames, 257, 2), and the mixture has the frames of context around it.
A program takes one frame, as 256 bins by 8 complex lanes. Lane k > 0 holds candidate k - 1.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from kpfcp_core.networks.bandnet import mixer

_BEFORE = tl.constexpr(mixer.FRAMES_BEFORE)
_CONTEXT = tl.constexpr(mixer.FRAMES_BEFORE + mixer.FRAMES_AFTER)


@triton.jit
def _load_candidates(
    mixture: tl.tensor, tail: tl.tensor, frames: tl.tensor, offline: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """Load the candidates' real and imaginary parts. Lane 0 repeats the mixture."""
    frame = tl.program_id(0).to(tl.int64)
    bins, lane = tl.arange(0, 256)[:, None], tl.arange(0, 8)[None, :]
    hops = tl.where(lane == 3, -1, tl.where(lane == 4, -2, 0))
    hops = tl.where(lane == 7, 1 if offline else -4, hops)
    shift = tl.where(lane == 5, -1, tl.where(lane == 6, 1, 0))
    padded_frame = frame + frame // frames * _CONTEXT + _BEFORE
    at = mixture + padded_frame * 514 + (hops * 257 + bins + shift) * 2
    inside, tail_at = bins + shift >= 0, tail + frame * 514 + bins * 2
    real = tl.where(lane == 2, tl.load(tail_at), tl.load(at, inside, 0))
    imaginary = tl.where(lane == 2, tl.load(tail_at + 1), tl.load(at + 1, inside, 0))
    quarter_turns = (bins * (4 - hops) + 2 * shift * shift) % 4
    sign, odd = tl.where(quarter_turns >= 2, -1.0, 1.0), quarter_turns % 2 == 1
    return sign * tl.where(odd, -imaginary, real), sign * tl.where(odd, real, imaginary)


@triton.jit
def _take_lane(x: tl.tensor, lane: tl.constexpr) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, 8)[None, :] == lane, x, 0), 1)[:, None]


@triton.jit
def _lane_offsets() -> tl.tensor:
    """Return where this frame's (bins, lanes, real and imaginary) are in features or controls."""
    frame = tl.program_id(0).to(tl.int64)
    return frame * 4096 + tl.reshape(tl.arange(0, 4096), (256, 8, 2))


@triton.jit
def _extract(
    mixture: tl.tensor,
    tail: tl.tensor,
    level: tl.tensor,
    features: tl.tensor,
    frames: tl.tensor,
    offline: tl.constexpr,
) -> None:
    real, imaginary = _load_candidates(mixture, tail, frames, offline)
    scale, lane = 1 / tl.load(level + tl.program_id(0)), tl.arange(0, 8)[None, :]
    real, imaginary = real * scale, imaginary * scale
    own_real, own_imaginary = _take_lane(real, 0), _take_lane(imaginary, 0)
    dry_real = own_real - _take_lane(real, 2)
    dry_imaginary = own_imaginary - _take_lane(imaginary, 2)
    power = own_real * own_real + own_imaginary * own_imaginary + 1e-7
    dry_power = dry_real * dry_real + dry_imaginary * dry_imaginary + 1e-7
    norm = 2 / (power + real * real + imaginary * imaginary)
    first = norm * (real * own_real + imaginary * own_imaginary)
    second = norm * (imaginary * own_real - real * own_imaginary)
    first = tl.where(lane == 1, tl.sqrt(tl.sqrt(power)), first)
    second = tl.where(lane == 1, tl.sqrt(tl.sqrt(dry_power)), second)
    first = tl.where(lane == 0, 0.25 * tl.log(power) + 1.5, first)
    second = tl.where(lane == 0, 0.25 * tl.log(dry_power) + 1.5, second)
    tl.store(features + _lane_offsets(), tl.join(first, second))


@triton.jit
def _combine(
    mixture: tl.tensor,
    tail: tl.tensor,
    controls: tl.tensor,
    estimate: tl.tensor,
    d_controls: tl.tensor,
    frames: tl.tensor,
    offline: tl.constexpr,
    backward: tl.constexpr,
) -> None:
    """Write the estimate. Going backward, `estimate` holds its gradient, and is read instead."""
    real, imaginary = _load_candidates(mixture, tail, frames, offline)
    by_real, by_imaginary = tl.split(tl.load(controls + _lane_offsets()).to(tl.float32))
    gain, first = tl.sigmoid(2 * _take_lane(by_real, 0)), tl.arange(0, 8)[None, :] == 0
    by_real, by_imaginary = tl.where(first, 1, by_real), tl.where(first, 0, by_imaginary)
    sum_real = tl.sum(by_real * real - by_imaginary * imaginary, 1)[:, None]
    sum_imaginary = tl.sum(by_real * imaginary + by_imaginary * real, 1)[:, None]
    at = estimate + tl.program_id(0).to(tl.int64) * 514 + tl.arange(0, 256)[:, None] * 2
    if backward:
        d_real, d_imaginary = gain * tl.load(at), gain * tl.load(at + 1)
        d_logit = 2 * (1 - gain) * (d_real * sum_real + d_imaginary * sum_imaginary)
        d_by_real = tl.where(first, d_logit, d_real * real + d_imaginary * imaginary)
        d_by_imaginary = tl.where(first, 0, d_imaginary * real - d_real * imaginary)
        tl.store(d_controls + _lane_offsets(), tl.join(d_by_real, d_by_imaginary))
    else:
        tl.store(at, gain * sum_real)
        tl.store(at + 1, gain * sum_imaginary)


def extract_features(
    mixture: Tensor, tail: Tensor, level: Tensor, offline: bool, dtype: torch.dtype
) -> Tensor:
    """Extract the features, (batch, frames, 256, 16)."""
    features = level.new_empty(*level.shape, 256, 16, dtype=dtype)
    _extract[(level.numel(),)](mixture, tail, level, features, level.shape[1], offline, num_warps=8)
    return features


class Combine(torch.autograd.Function):
    """Applies the controls to the candidates, and returns the estimated spectrum."""

    @staticmethod
    def forward(ctx: Any, controls: Tensor, mixture: Tensor, tail: Tensor, offline: bool) -> Tensor:
        ctx.save_for_backward(mixture, tail, controls)
        batch, frames = tail.shape[:2]
        ctx.launch, ctx.sizes = _combine[(batch * frames,)], (frames, offline)
        estimate = torch.zeros_like(tail)
        ctx.launch(mixture, tail, controls, estimate, None, *ctx.sizes, False, num_warps=8)
        return estimate

    @staticmethod
    def backward(ctx: Any, d_estimate: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        d_controls = torch.empty_like(saved[2])
        ctx.launch(*saved, d_estimate.contiguous(), d_controls, *ctx.sizes, True, num_warps=8)
        return d_controls, None, None, None
