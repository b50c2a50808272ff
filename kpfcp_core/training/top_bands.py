"""Fits the top-band network, so that each band's level follows the target's."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from kpfcp_core.array_types import RealArray, Tensors
from kpfcp_core.dsp.power import MIN_POWER
from kpfcp_core.dsp.top_bands import CENTRES_HZ
from kpfcp_core.networks.top_band_net import TOP_LOOKAHEAD, TopBandFeatures, compute_gains
from kpfcp_core.training.data.top_band_scenes import TopBandScene

_WIDTHS = (48, 16)
_BATCH, _LEARNING_RATE, _WEIGHT_DECAY = 3, 8e-3, 0.05
_SKIPPED_FRAMES = 125  # A scene starts up to this much later, so that some start within a word.
_GROUPS = np.array([[0.3, 1.1, 1.3, 1.2, 0.3, 0, 0, 0, 0], [0, 0, 0, 0.2, 1.5, 2.2, 2.6, 1.4, 0]])
"""Each band has this many kHz between 8 and 12 kHz, and between 12 and 20."""
_FLOORS_DB = {40: 1.0, 55: 0.25}
"""Levels are compared down to each of these under the target's peak, with these weights."""


def fit_top_band_net(scenes: Sequence[TopBandScene], steps: int, seed: int) -> Tensors:
    rng = np.random.default_rng(seed)
    each, shared, *_ = _vary(scenes[0], rng)
    first, second = _WIDTHS
    matrices = {
        "each": (each.shape[-1], first),
        "shared": (shared.shape[-1], first),
        "hidden": (first, second),
        "output": (second, 1),
    }
    initial = {name: rng.normal(0, 0.7 / x[0] ** 0.5, x) for name, x in matrices.items()}
    initial |= {"band": np.zeros((len(CENTRES_HZ), first)), "hidden_bias": np.zeros(second)}
    initial |= {"output_bias": np.zeros(1)}
    tensors = {
        k: torch.tensor(x, dtype=torch.float32, requires_grad=True) for k, x in initial.items()
    }
    optimiser = torch.optim.AdamW(tensors.values(), weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _LEARNING_RATE, steps, pct_start=0.1)
    for _ in range(steps):
        examples = [_vary(scenes[k], rng) for k in rng.integers(len(scenes), size=_BATCH)]
        batch = [torch.from_numpy(np.stack(x)) for x in zip(*examples, strict=True)]
        optimiser.zero_grad()
        _compute_loss(compute_gains(torch, tensors, *batch[:2]), *batch[2:]).backward()
        torch.nn.utils.clip_grad_norm_(tensors.values(), 2)
        optimiser.step()
        schedule.step()
    return {name: x.detach().numpy() for name, x in tensors.items()}


def _vary(scene: TopBandScene, rng: np.random.Generator) -> list[RealArray]:
    """Return the features and the mixture's and target's powers, with the top bands recoloured."""
    bands, start = len(CENTRES_HZ), rng.integers(_SKIPPED_FRAMES) * (rng.random() < 0.4)
    at = slice(start, start + len(scene.speech) - _SKIPPED_FRAMES)
    voice_db, noise_db = (
        (rng.normal(0, 1) + rng.normal(0, 1.8, bands)).cumsum() for _ in ("voice", "noise")
    )
    if rng.random() < 0.2:  # the recording has nothing above some band, or has a lower rate
        cut = -100 * (np.arange(bands) > rng.integers(bands))
        voice_db, noise_db = voice_db + cut, noise_db + cut
    voice, noise = (10 ** (x / 20).astype(np.float32) for x in (voice_db, noise_db))
    mixture = voice**2 * scene.speech[at] + voice * noise * scene.cross[at]
    mixture = np.maximum(mixture + noise**2 * scene.noise[at], 0)
    features = TopBandFeatures(bands, scene.keep_room_s, scene.offline).process(
        mixture, scene.low_mixture[at], scene.low_enhanced[at]
    )
    powers = (mixture, voice**2 * scene.target[at])
    return [*(x[TOP_LOOKAHEAD:] for x in features), *(x[:-TOP_LOOKAHEAD] for x in powers)]


def _compute_loss(gains: Tensor, mixture: Tensor, target: Tensor) -> Tensor:
    """Return the mean error of the level in dB: half for the bands, and half for their groups."""
    bands, groups = len(CENTRES_HZ), len(_GROUPS)
    pooling = torch.tensor(np.concatenate([np.eye(bands), _GROUPS.T], 1), dtype=torch.float32)
    shares = torch.tensor([0.5 / bands] * bands + [0.5 / groups] * groups)

    def measure_db(powers: Tensor) -> Tensor:
        smoothed = powers[:, :-2] + 4 * powers[:, 1:-1] + powers[:, 2:]
        return 10 * torch.log10(smoothed @ pooling + MIN_POWER)

    got, wanted = measure_db(gains**2 * mixture), measure_db(target)
    peaks = wanted.amax(1, keepdim=True)
    peaks = peaks.maximum(peaks.amax(2, keepdim=True) - 30)  # some bands hold no speech
    loss = torch.zeros(())
    for floor_db, weight in _FLOORS_DB.items():
        errors = got.maximum(peaks - floor_db) - wanted.maximum(peaks - floor_db)
        loss = loss + weight * (errors.abs() * shares).sum(2).mean()
    return loss
