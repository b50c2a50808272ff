"""The registry of training tasks, by network. It imports no torch, so `--help` can read it."""

from __future__ import annotations

import pkgutil
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from kpfcp_core.training.tasks.base import Task


@dataclass(frozen=True)
class TaskSpec:
    """Where a network's task is, and which variant of the network it trains."""

    path: str
    """The class, as `module:name`."""
    offline: bool = False
    filtered: bool = True
    """False for the ablation that has no linear filter before the network."""

    def load(self) -> type[Task]:
        """Import the task's class."""
        return pkgutil.resolve_name(self.path)


BANDNET_TASK = f"{__name__}.bandnet:BandNetTask"
_REFINER_TASK = "kpfcp_core.legacy.refiner.training:RefinerTask"
TASKS = {
    "gtcrn": TaskSpec(f"{__name__}.gtcrn:GtcrnTask"),
    "refiner": TaskSpec(_REFINER_TASK),
    "refiner-unfiltered": TaskSpec(_REFINER_TASK, filtered=False),
    "bandnet": TaskSpec(BANDNET_TASK),
    "bandnet-unfiltered": TaskSpec(BANDNET_TASK, filtered=False),
    "bandnet-offline": TaskSpec(BANDNET_TASK, offline=True),
    "bandnet-offline-unfiltered": TaskSpec(BANDNET_TASK, offline=True, filtered=False),
    "surveyor": TaskSpec(f"{__name__}.surveyor:SurveyorTask"),
}
