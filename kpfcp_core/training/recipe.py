"""How a network is trained. Nothing heavy is imported, so `--help` can read it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from kpfcp_core.errors import InputError
from kpfcp_core.networks.bandnet.design import Design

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
    """One of `NETWORKS`. Those that end in `-unfiltered` are for the ablations."""
    kept_noise: float = 0.0
    """The share of the added noise's amplitude that stays in the target."""
    average_steps: int = 0
    """The memory of the moving average that is validated and saved; 0 for none."""
    width: int = Design.width
    blocks: int = Design.blocks
    stride: int = Design.stride
    """These three are BandNet's."""
    weight_decay: float = 0.01
    hard_scenes: bool = False
    """Whether BandNet's scenes also have appliances, loud noise and faint talkers."""

    def __post_init__(self) -> None:
        for name in ("learning_rate", "epochs", "batch", "rooms"):
            if not getattr(self, name) > 0:
                raise InputError(f"{name} must be positive; got {getattr(self, name)}")
        if not 0.25 <= self.segment_s <= 60:
            raise InputError(f"segments must last 0.25 to 60 s; got {self.segment_s:g}")
        if not 0 <= self.kept_noise <= 1:
            raise InputError(f"the kept noise must be a share from 0 to 1; got {self.kept_noise:g}")

        if not self.weight_decay >= 0:
            raise InputError(f"the weight decay must be 0 or more; got {self.weight_decay:g}")
        Design(self.width, self.blocks, self.stride)  # checks them
        if self.trains_bandnet and self.kept_noise:
            raise InputError("kept noise is for GTCRN and the refiner: BandNet's target has none")

    @property
    def trains_bandnet(self) -> bool:
        return self.network.startswith("bandnet")

    @property
    def design(self) -> Design:
        offline, filtered = "-offline" in self.network, "-unfiltered" not in self.network
        return Design(self.width, self.blocks, self.stride, offline, filtered)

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
    "real": Recipe(
        "soap",
        3e-3,
        None,
        epochs=200,
        batch=6,
        segment_s=1.6,
        wide=True,
        rooms=1500,
        band_weight=5,
        network="bandnet",
        average_steps=500,
    ),
}
RECIPES["hard"] = replace(RECIPES["real"], hard_scenes=True)
NETWORKS = (
    "gtcrn",
    "refiner",
    "refiner-unfiltered",
    "bandnet",
    "bandnet-unfiltered",
    "bandnet-offline",
    "bandnet-offline-unfiltered",
)
OPTIMISERS = ("adamw", "soap")
