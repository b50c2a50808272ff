"""How a network is trained. Nothing heavy is imported, so `--help` can read it."""

from dataclasses import dataclass, replace

from kpfcp_core.errors import InputError
from kpfcp_core.networks.bandnet.design import BandNetConfig
from kpfcp_core.training.tasks import BANDNET_TASK, TASKS, TaskSpec


@dataclass(frozen=True)
class Recipe:
    """The hyperparameters of a run. Their names are stored in checkpoints and weights."""

    optimiser: str
    """One of `OPTIMISERS`."""
    learning_rate: float
    epoch_decay: float | None
    """Each epoch multiplies the rate by this. With None, it warms up, holds, and falls to zero."""
    epochs: int
    batch: int
    """Each worker takes so many examples in a step."""
    segment_s: float
    wide: bool
    """Whether to add conditions beyond the paper's: see `training.data`."""
    rooms: int
    band_weight: float = 0.0
    """The weight in the loss of the error in log mel bands."""
    seed: int = 0
    network: str = "gtcrn"
    """One of `TASKS`."""
    kept_noise: float = 0.0
    """The share of the added noise's amplitude that stays in the target."""
    average_steps: int = 0
    """The memory of the moving average that is validated and saved; 0 for none."""
    width: int = BandNetConfig.width
    blocks: int = BandNetConfig.blocks
    stride: int = BandNetConfig.stride
    """The width, blocks and stride apply only to BandNet."""
    weight_decay: float = 0.01
    hard_scenes: bool = False
    """Whether BandNet's scenes also have appliances, loud noise and faint talkers."""
    pool: int = 0
    """So many of BandNet's scenes are kept on a GPU and reused; with 0, each serves once."""
    warm_up_steps: int = 100
    decay_share: float = 0.6
    """The learning rate falls to zero over this last share of the run."""
    max_gradient_norm: float = 3.0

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
        BandNetConfig(self.width, self.blocks, self.stride)  # checks them
        if self.pool and not (self.trains_bandnet and self.pool >= self.batch):
            raise InputError("a pool is for BandNet, and must hold at least a batch")
        if self.pool and self.segment_s < 1:
            raise InputError(f"a pool's segments must last 1 s or more; got {self.segment_s:g}")
        if self.trains_bandnet and self.kept_noise:
            raise InputError(
                "kept noise is for GTCRN and the networks behind it: BandNet's target has none"
            )

    @property
    def task(self) -> TaskSpec:
        return TASKS[self.network]

    @property
    def trains_bandnet(self) -> bool:
        return self.task.path == BANDNET_TASK

    @property
    def design(self) -> BandNetConfig:
        return BandNetConfig(
            self.width, self.blocks, self.stride, self.task.offline, self.task.filtered
        )

    def learning_rate_at(self, step: int, epoch: int, progress: float) -> float:
        """Return the learning rate, `progress` (0 to 1) through the run."""
        if self.epoch_decay is not None:
            return self.learning_rate * self.epoch_decay**epoch
        shape = min((step + 1) / self.warm_up_steps, 1, (1 - progress) / self.decay_share)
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
NETWORKS = tuple(name for name in TASKS if name != "surveyor")
"""What `kpfcp train` offers. The surveyor needs other data, and has a command of its own."""
OPTIMISERS = ("adamw", "soap")
