"""What planning decides, and what it decides from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pipelines.job_options import JobOptions
from pipelines.planning.ids import Ids
from pipelines.planning.inputs import Inputs, Numbers
from pipelines.planning.outputs import Outputs
from pipelines.planning.removed import Scope
from pipelines.planning.summary import Summary
from transforms import storage
from transforms.storage.dataset import Dataset

SHARDS_AT_ONCE = 16
"""How many shards' records are in memory, to be read or written together."""


@dataclass(frozen=True)
class Work:
    """What is to do in one shard."""

    count: int
    cost_s: float
    ids: frozenset[str] | None = None
    """The ids to do, or None for all of the shard's items."""


@dataclass
class Plan:
    summary: Summary
    """Until `summarise`, this covers only the inputs that need no work."""
    due: NDArray[np.bool_]
    """For each input, whether it is to be done."""
    pending: dict[str, Work] = field(default_factory=dict)

    def summarise(self, dataset: Dataset) -> Summary:
        """Add the pending shards to the summary, once they are done."""
        shards = list(self.pending)
        for start in range(0, len(shards), SHARDS_AT_ONCE):
            some = shards[start : start + SHARDS_AT_ONCE]
            for shard, marker in zip(
                some, storage.map_in_threads(dataset.marker, some), strict=True
            ):
                ids = self.pending[shard].ids
                self.summary.add(marker if ids is None else marker.only(ids), now=True)
        return self.summary


@dataclass
class Planning:
    """A plan in the making."""

    dataset: Dataset
    inputs: Inputs
    launch: JobOptions
    plan: Plan
    show: Callable[[str], None]
    outputs: Outputs
    scope: Scope

    def __post_init__(self) -> None:
        self.ids = Ids(as_files=self.inputs.as_files)

    def add_work(self, shard: str, numbers: Numbers, ids: frozenset[str] | None = None) -> None:
        self.plan.due[numbers] = True
        self.plan.pending[shard] = Work(len(numbers), self.inputs.costs_s[numbers].sum(), ids)
