"""Gradient descent on the surveyor's weights."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from kpfcp_core.arrays import Real, Tensors
from kpfcp_core.networks.surveyor.features import FRAMES_A_STEP
from kpfcp_core.networks.surveyor.model import (
    C50_RANGE_DB,
    SHAPES,
    SNR_RANGE_DB,
    T60_OFFSET_S,
    Heard,
    listen,
)
from kpfcp_core.training.soap import Soap
from pipelines.train_surveyor.examples import STEPS, Examples

_BATCH, _RATE, _WEIGHT_DECAY, _WARM_UP_STEPS = 24, 3e-3, 0.05, 60
_CROPS = (20, 32, 48, 64, STEPS)
_LEAST_SPEECH_STEPS = 8
_REPORTS = 5


def fit(
    examples: Examples, steps: int, rng: np.random.Generator, *, bfloat16: bool = False
) -> Iterator[Tensors]:
    """The weights, a few times on the way and at the end, in half precision as they are stored."""
    weights = {name: _initial(name, shape, rng) for name, shape in SHAPES.items()}
    optimiser = Soap(weights.values(), _RATE, _WEIGHT_DECAY)
    for step in range(1, steps + 1):
        shape = min(step / _WARM_UP_STEPS, 1, (1 - step / steps) / 0.7 + 0.01)
        optimiser.param_groups[0]["lr"] = _RATE * shape
        optimiser.zero_grad()
        _loss(
            weights, _batch(examples, rng), torch.bfloat16 if bfloat16 else torch.float32
        ).backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 2)
        optimiser.step()
        if step == steps or step % max(steps // _REPORTS, 1) == 0:
            yield {name: x.detach().half().numpy() for name, x in weights.items()}


def errors(weights: Tensors, examples: Examples) -> dict[str, float]:
    """The mean absolute error of each estimate."""
    exact = {name: value.astype(np.float32) for name, value in weights.items()}
    heard = listen(np, exact, examples.features.astype(np.float32), examples.powers[:, 0])
    truths = {
        "t60_s": examples.t60_s,
        "c50_db": examples.c50_db.clip(*C50_RANGE_DB),
        "snr_db": _snr_db(examples.powers.sum(-1)).clip(*SNR_RANGE_DB),
    }
    return {name: float(np.abs(getattr(heard, name) - x).mean()) for name, x in truths.items()}


def _initial(name: str, shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
    scale = shape[0] ** -0.5 if name.endswith("weight") else 0
    scale *= 0.1 if name.startswith(("steps", "room", "context")) else 1
    return torch.tensor(scale * rng.standard_normal(shape), dtype=torch.float32, requires_grad=True)


def _batch(examples: Examples, rng: np.random.Generator) -> Examples:
    rows, length = rng.integers(len(examples.t60_s), size=_BATCH), rng.choice(_CROPS)
    start = rng.integers(STEPS - length + 1)
    at, frames = (
        slice(start, start + length),
        slice(*FRAMES_A_STEP * np.array([start, start + length])),
    )
    return Examples(
        examples.features[rows, :, frames],
        examples.powers[rows, :, at],
        examples.speaking[rows, at],
        examples.t60_s[rows],
        examples.c50_db[rows],
    )


def _loss(weights: dict[str, Tensor], batch: Examples, kind: torch.dtype) -> Tensor:
    features, powers, speaking, t60_s, c50_db = (torch.from_numpy(x).float() for x in batch)
    rounded = {name: value.to(kind) for name, value in weights.items()}
    heard = listen(torch, rounded, features.to(kind), powers[:, 0] + 1e-12)
    heard = Heard(*(x.float() for x in heard))
    snr_db, step_snr_db = (
        torch.from_numpy(_snr_db(x)) for x in (batch.powers.sum(-1), batch.powers)
    )
    got, wanted = (torch.log(x + T60_OFFSET_S) for x in (heard.t60_s, t60_s))
    room = 4 * _miss(got, wanted, 0.03) + _miss(heard.c50_db, c50_db, 0.5, C50_RANGE_DB) / 6
    room = room + _miss(heard.snr_db, snr_db, 0.5, SNR_RANGE_DB) / 10
    return (
        (room * (speaking.sum(1) >= _LEAST_SPEECH_STEPS)).mean()
        + _miss(heard.step_snr_db, step_snr_db, 1, (-15, 45)).mean() / 20
        + binary_cross_entropy_with_logits(heard.speech_logit, speaking)
    )


def _miss(
    got: Tensor, wanted: Tensor, near: float, limits: tuple[float, float] = (-np.inf, np.inf)
) -> Tensor:
    """The absolute error, rounded off within `near`. Beyond a limit, any value beyond is right."""
    low, high = limits
    beyond = ((wanted >= high) & (got >= high)) | ((wanted <= low) & (got <= low))
    return smooth_l1_loss(got, wanted.clip(low, high), reduction="none", beta=near) * ~beyond


def _snr_db(powers: Real) -> Real:
    return 10 * np.log10((powers[:, 1] + 1e-14) / (powers[:, 2] + 1e-12))
