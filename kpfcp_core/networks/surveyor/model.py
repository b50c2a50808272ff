"""The surveyor's layers, written once: `xp` is NumPy to run them, and torch to train them."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

from kpfcp_core.networks.surveyor.features import BANDS_PER_GROUP, FEATURES, GROUPS

T60_OFFSET_S = 0.3
"""The network predicts log(T60 + this), so errors are relative at long T60, absolute at short."""
C50_RANGE_DB, SNR_RANGE_DB = (-10.0, 30.0), (-10.0, 45.0)
"""Training does not tell values apart beyond these ranges."""

_NARROW, _WIDE, _GATES = 32, 80, 4
_DILATIONS = (1, 2, 4)
LAYERS = {
    "first": (5 * (FEATURES + BANDS_PER_GROUP), 24),
    "halve": (4 * 24, _NARROW),
    "local": (3 * _NARROW, _NARROW),
    "merge": (GROUPS * _NARROW, _WIDE),
    "halve_again": (2 * _WIDE, _WIDE),
    "context": (_WIDE, _WIDE),
    **{f"block{dilation}": (3 * _WIDE, _WIDE) for dilation in _DILATIONS},
    "steps": (_WIDE, 2 + _GATES),
    "pooled": (2 * _WIDE, 64),
    "room": (64, 3),
}
"""Each linear layer has so many inputs and outputs. The names are those in the weights' file."""
SHAPES = {
    "groups": (GROUPS, 1, LAYERS["first"][1]),
    **{f"{name}.weight": shape for name, shape in LAYERS.items()},
    **{f"{name}.bias": shape[1:] for name, shape in LAYERS.items()},
}


class Predictions(NamedTuple):
    """The network's outputs. The first three have the shape (clips,), the rest (clips, steps)."""

    t60_s: Any
    c50_db: Any
    snr_db: Any
    step_snr_db: Any
    speech_logit: Any


def forward(xp: ModuleType, weights: Mapping[str, Any], features: Any, powers: Any) -> Predictions:
    """Run the network on features (clips, groups, frames, features) and powers (clips, steps)."""
    relu = getattr(xp, "relu", lambda x: x.clip(min=0))

    def linear(name: str, x: Any) -> Any:
        flat = x.reshape(-1, x.shape[-1]) @ weights[f"{name}.weight"] + weights[f"{name}.bias"]
        return flat.reshape(*x.shape[:-1], -1)

    def layer(name: str, x: Any) -> Any:
        return relu(linear(name, x))

    def unfold(x: Any, taps: int, dilation: int = 1, stride: int = 1) -> Any:
        """Join each frame to its neighbours in time, so that a linear layer is a convolution."""
        count, edge = x.shape[-2], xp.zeros_like(x[..., : (taps - 1) // 2 * dilation, :])
        padded = xp.concatenate([edge, x, edge], axis=-2)
        starts = range(0, taps * dilation, dilation)
        return xp.concatenate([padded[..., at : at + count : stride, :] for at in starts], axis=-1)

    # Every group of bands passes through the same layers first: a decay looks alike in each.
    clips, levels = len(features), features[..., :BANDS_PER_GROUP]
    x = xp.concatenate([features, levels - levels.mean(axis=2, keepdims=True)], axis=-1)
    x = relu(linear("first", unfold(x, 5)) + weights["groups"])
    x = layer("halve", unfold(x, 4, stride=2))
    x = x + layer("local", unfold(x, 3, 2))

    x = layer("merge", x.swapaxes(1, 2).reshape(clips, -1, GROUPS * _NARROW))
    x = layer("halve_again", x.reshape(clips, -1, 2 * _WIDE))
    x = x + linear("context", x.mean(axis=1, keepdims=True))
    for dilation in _DILATIONS:
        x = x + layer(f"block{dilation}", unfold(x, 3, dilation))

    steps = linear("steps", x)
    gates = xp.exp(steps[..., 2:, None].clip(min=-15, max=15))  # attention over time
    attended = (gates * x.reshape(clips, -1, _GATES, _WIDE // _GATES)).sum(axis=1) / gates.sum(
        axis=1
    )
    pooled = xp.concatenate([attended.reshape(clips, -1), x.mean(axis=1)], axis=-1)
    room = linear("room", layer("pooled", pooled))

    step_snr_db = (10 * steps[..., 0] + 15).clip(min=-60, max=80)
    noise_share = 1 / (1 + 10 ** (step_snr_db / 10))
    noise, total = (powers * noise_share).sum(axis=1), powers.sum(axis=1)
    return Predictions(
        t60_s=xp.exp(0.3 * room[:, 0].clip(max=10) - 0.2) - T60_OFFSET_S,
        c50_db=8 * room[:, 1] + 10,
        snr_db=10 * xp.log10((total - noise).clip(min=0) / noise + 1e-3) + 2 * room[:, 2],
        step_snr_db=step_snr_db,
        speech_logit=steps[..., 1],
    )
