"""How a network is trained. Nothing heavy is imported, so `--help` can read it."""

from __future__ import annotations

from dataclasses import dataclass

from kpfcp_core.errors import InputError

_WARM_UP_STEPS = 100
_DECAY_SHARE = 0.6


@dataclass(frozen=True)
class Recipe:
    optimiser: str
    """`adamw` or `soap`."""
    learning_rate: float
    epoch_decay: float | None
    """The rate's factor an epoch. None: warm up, hold, and fall to zero as the run ends."""
    epochs: int
    batch: int
    """Examples a step, for each worker."""
    segment_s: float
    wide: bool
    """Whether to add conditions beyond the paper's: see `training.examples`."""
    rooms: int
    band_weight: float = 0.0
    """Of the error in log mel bands, which is added to the GTCRN authors' loss."""
    seed: int = 0
    network: str = "gtcrn"
    """`gtcrn`, `refiner`, or `refiner-unfiltered` for the ablation."""
    kept_noise: float = 0.0
    """The share of the added noise's amplitude that stays in the target."""

    def __post_init__(self) -> None:
        for name in ("learning_rate", "epochs", "batch", "rooms"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive; got {getattr(self, name)}")
        if not 0.25 <= self.segment_s <= 60:
            raise InputError(f"segments must last 0.25 to 60 s; got {self.segment_s:g}")
        if not 0 <= self.kept_noise <= 1:
            raise InputError(f"the kept noise must be a share from 0 to 1; got {self.kept_noise:g}")

    def rate(self, step: int, epoch: int, progress: float) -> float:
        """The learning rate, `progress` (0 to 1) through the run."""
        if self.epoch_decay is not None:
            return self.learning_rate * self.epoch_decay**epoch
        shape = min((step + 1) / _WARM_UP_STEPS, 1, (1 - progress) / _DECAY_SHARE)
        return self.learning_rate * max(shape, 0.005)


RECIPES = {
    "quick": Recipe(
        "soap", 4e-3, None, epochs=200, batch=4, segment_s=2, wide=True, rooms=1500, band_weight=8
    ),
    "paper": Recipe("adamw", 5e-4, 0.98, epochs=200, batch=16, segment_s=4, wide=False, rooms=5000),
}
NETWORKS = ("gtcrn", "refiner", "refiner-unfiltered")
OPTIMISERS = ("adamw", "soap")
