"""What the supervisor tells the driver, and the statuses with which the driver ends."""

from __future__ import annotations

from dataclasses import dataclass

from pipelines.executors.runners import Runner
from transforms.chain import Chain

FAILED, WORKER_DIED = 1, 3


@dataclass(frozen=True)
class DriverConfig:
    runner: Runner
    chain: Chain
    shards: list[str]
    queues: int = 1
    """The local runner's workers, to whom `shards` are dealt in turn."""
    package: str | None = None
